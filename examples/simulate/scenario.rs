//! The scenarios: their cases, the balancers in them, and how long each runs.

use clap::ValueEnum;

use crate::client::{Contender, FADE_SECONDS};
use crate::model::{Fleet, MILLISECOND, ORIGIN_TIME, SECOND, Traffic};
use crate::plan::{Case, Event, FREEZE_SECONDS, Plan, RESTART_GROUPS, SECONDS_PER_GROUP};

/// An empty cache is to have its share in this many seconds after its fade-in or restart.
pub const WARMING_SECONDS: u32 = 10;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    EvenLoad,
    Zipf,
    HotKey,
    Saturation,
    ColdJoin,
    ColdRestart,
    RollingRestart,
    ScaleUp,
    Freeze,
    Zones,
    FadeDraw,
}

impl Scenario {
    pub fn has_targets(self) -> bool {
        self != Self::FadeDraw
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::EvenLoad => "Even keys",
            Self::Zipf => "Zipf keys",
            Self::HotKey => "One key takes a quarter",
            Self::Saturation => "One pod's capacity halves",
            Self::ColdJoin => "An empty pod joins",
            Self::ColdRestart => "A pod restarts empty",
            Self::RollingRestart => "Every pod restarts",
            Self::ScaleUp => "Scale from 100 to 150 pods",
            Self::Freeze => "One pod freezes for 3 s",
            Self::Zones => "Three zones, scale-up during the ramp",
            Self::FadeDraw => "Fade-in on the plain ring",
        }
    }

    /// `clients` replaces the numbers of clients that the cases would have.
    pub fn cases(self, clients: Option<usize>) -> Vec<Case> {
        let (traffic, event) = match self {
            Self::EvenLoad => (Traffic::Uniform, Event::Nothing),
            Self::Zipf => (Traffic::Zipf, Event::Nothing),
            Self::HotKey => (Traffic::HotKey, Event::Nothing),
            Self::Saturation => (Traffic::Uniform, Event::Weakening),
            Self::ColdJoin => (Traffic::Uniform, Event::ScaleUp(1)),
            Self::ColdRestart => (Traffic::Uniform, Event::Restart),
            Self::RollingRestart => (Traffic::Zipf, Event::RollingRestart),
            Self::ScaleUp | Self::Zones | Self::FadeDraw => (Traffic::Zipf, Event::ScaleUp(50)),
            Self::Freeze => (Traffic::Zipf, Event::Freeze),
        };
        let case = |fleet, usual_clients, origin_time| {
            let clients = clients.unwrap_or(usual_clients);
            Case { fleet, clients, traffic, origin_time, event }
        };
        let fleets = [Fleet::SMALL, Fleet::MEDIUM].into_iter();
        let by_clients = |fleet| [1, 10, 100].map(|clients| case(fleet, clients, ORIGIN_TIME));
        let by_origin =
            |fleet| [10 * MILLISECOND, 100 * MILLISECOND, SECOND].map(|it| case(fleet, 10, it));
        let large = case(Fleet::LARGE, 12, ORIGIN_TIME);
        let mut cases: Vec<_> = match self {
            Self::EvenLoad | Self::Zipf | Self::HotKey => {
                fleets.flat_map(by_clients).chain([large]).collect()
            }
            Self::Saturation => fleets.flat_map(by_clients).collect(),
            Self::ColdJoin | Self::ColdRestart => fleets.flat_map(by_origin).collect(),
            Self::RollingRestart => fleets.map(|fleet| case(fleet, 10, ORIGIN_TIME)).collect(),
            Self::ScaleUp | Self::Freeze | Self::Zones | Self::FadeDraw => vec![large],
        };
        cases.dedup();
        cases
    }

    /// The balancer that the scenario is about comes first.
    pub fn contenders(self) -> &'static [Contender] {
        use Contender::*;
        match self {
            Self::EvenLoad | Self::Zipf | Self::HotKey => {
                &[Ours, PlainRing, Occupancy, InFlightBound]
            }
            Self::Saturation | Self::RollingRestart => &[Ours, PlainRing],
            Self::ColdJoin | Self::ColdRestart => &[Ours, FadeByKey],
            Self::ScaleUp => &[Ours, OursWithoutFadeIn, PlainRing, InFlightBound, RoundRobin],
            Self::Freeze => &[Ours, PlainRing, Occupancy, InFlightBound, RoundRobin],
            Self::Zones => &[OursWithZones, PlainRing, InFlightBound, RoundRobin],
            Self::FadeDraw => &[FadeByKey, FadeByRequest],
        }
    }

    pub fn plan(self, case: Case, contender: Contender) -> Plan {
        use Contender::*;
        // A balancer without a ramp has done all that it will do within moments.
        let has_ramp = matches!(contender, Ours | OursWithZones | FadeByKey | FadeByRequest);
        let scaling = if has_ramp { FADE_SECONDS + 2 } else { 3 };
        // Each client needs a few hundred requests for each pod to see how they are spread.
        let requests = 256 * (case.fleet.pods * case.clients) as u32;
        let warm_up = (requests / case.fleet.requests_per_second).max(4);
        // Enough requests for each pod that chance hardly shows in its load.
        let measured = (10_000 * case.fleet.pods as u32 / case.fleet.requests_per_second).max(2);
        let (seconds_before, seconds_after) = match self {
            Self::EvenLoad | Self::Zipf | Self::HotKey => (warm_up, measured),
            Self::Saturation => (warm_up, 60),
            Self::ColdJoin => (10, FADE_SECONDS + WARMING_SECONDS),
            Self::ColdRestart => (10, 2 * WARMING_SECONDS),
            Self::RollingRestart => (10, (RESTART_GROUPS + 1) * SECONDS_PER_GROUP),
            Self::Zones if has_ramp => (5, scaling),
            Self::ScaleUp | Self::Zones => (3, scaling),
            Self::FadeDraw => (1, scaling),
            Self::Freeze => (1, FREEZE_SECONDS),
        };
        Plan { case, contender, seconds_before, seconds_after }
    }
}
