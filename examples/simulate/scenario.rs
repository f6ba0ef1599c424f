//! The scenarios, and how long each balancer runs in them.

use std::cmp::Reverse;
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use clap::ValueEnum;

use crate::client::{Contender, FADE_SECONDS};
use crate::model::{Traffic, World};
use crate::run::{Event, FREEZE_SECONDS, Plan};
use crate::trace::Trace;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    ScaleUp,
    HotKey,
    EvenLoad,
    Freeze,
    Zones,
    FadeDraw,
}

impl Scenario {
    pub const WITH_TARGETS: &[Self] =
        &[Self::ScaleUp, Self::HotKey, Self::EvenLoad, Self::Freeze, Self::Zones];

    pub fn title(self) -> &'static str {
        match self {
            Self::ScaleUp => "Scale from 100 to 150 pods",
            Self::HotKey => "One key takes 20% of traffic",
            Self::EvenLoad => "Even load",
            Self::Freeze => "One pod freezes for 3 s",
            Self::Zones => "Three zones, scale-up during the ramp",
            Self::FadeDraw => "Fade-in on the plain ring",
        }
    }

    fn contenders(self) -> Vec<Contender> {
        use Contender::*;
        let others = [PlainRing, InFlightBound, RoundRobin];
        match self {
            Self::ScaleUp => [&[Ours][..], &others, &[OursWithoutFadeIn]].concat(),
            Self::HotKey | Self::EvenLoad | Self::Freeze => [&[Ours][..], &others].concat(),
            Self::Zones => [&[OursWithZones][..], &others].concat(),
            Self::FadeDraw => vec![FadeByKey, FadeByRequest],
        }
    }

    fn plan(self, contender: Contender) -> Plan {
        use Contender::*;
        // A balancer without a ramp has done all that it will do within moments.
        let has_ramp = matches!(contender, Ours | OursWithZones | FadeByKey | FadeByRequest);
        let scaling = if has_ramp { FADE_SECONDS + 2 } else { 3 };
        let (traffic, event, seconds_before, seconds_after) = match self {
            Self::Zones if has_ramp => (Traffic::Zipf, Event::ScaleUp, 5, scaling),
            Self::ScaleUp | Self::Zones => (Traffic::Zipf, Event::ScaleUp, 2, scaling),
            Self::FadeDraw => (Traffic::Zipf, Event::ScaleUp, 1, scaling),
            Self::HotKey => (Traffic::Zipf, Event::HotKey, 1, 2),
            Self::EvenLoad => (Traffic::Uniform, Event::Nothing, 1, 2),
            Self::Freeze => (Traffic::Zipf, Event::Freeze, 1, FREEZE_SECONDS),
        };
        Plan { contender, traffic, event, seconds_before, seconds_after }
    }
}

/// Every balancer's run in one scenario. Ours comes first.
pub struct Comparison {
    pub scenario: Scenario,
    pub runs: Vec<(Contender, Trace)>,
}

/// Runs `scenarios` on all cores. The results do not depend on how many there are.
pub fn compare(scenarios: &[Scenario], world: &World) -> Vec<Comparison> {
    let plans = |scenario: Scenario| {
        let contenders = scenario.contenders().into_iter();
        contenders.map(move |contender| scenario.plan(contender))
    };
    let mut jobs: Vec<(Plan, OnceLock<Trace>)> = Vec::new();
    for plan in scenarios.iter().copied().flat_map(plans) {
        if jobs.iter().all(|(other, _)| *other != plan) {
            jobs.push((plan, OnceLock::new()));
        }
    }
    // The longest go first, so that the threads finish together.
    jobs.sort_by_key(|(plan, _)| Reverse(plan.seconds()));
    let next = AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(|| {
                while let Some((plan, trace)) = jobs.get(next.fetch_add(1, Relaxed)) {
                    trace.get_or_init(|| plan.run(world));
                }
            });
        }
    });
    let result = |plan: Plan| {
        let job = jobs.iter().find(|(other, _)| *other == plan);
        let trace = job.and_then(|(_, trace)| trace.get());
        (plan.contender, trace.expect("every plan has run").clone())
    };
    let comparison =
        |&scenario: &Scenario| Comparison { scenario, runs: plans(scenario).map(result).collect() };
    scenarios.iter().map(comparison).collect()
}
