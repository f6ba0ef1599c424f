//! What each scenario measures, and its targets.

use crate::client::{Contender, FADE_SECONDS};
use crate::model::MILLISECOND;
use crate::plan::{AFFECTED_POD, Case};
use crate::report::{Row, Target};
use crate::scenario::{Scenario, WARMING_SECONDS};
use crate::trace::{Sample, Trace};

/// The stretches of time, in seconds, by which a saturated pod's share of its keys is followed.
const STRETCH: u32 = 10;

/// The figures of one case. `runs` are in the order of the scenario's contenders.
pub fn rows(scenario: Scenario, case: &Case, runs: &[Trace]) -> Vec<Row> {
    let label = label(scenario, case);
    let row = |name: &str, decimals, measure: fn(&Trace) -> f64| {
        Row::new(format!("{label}{name}"), decimals, runs.iter().map(measure).collect())
    };
    let column = |contender| {
        let column = scenario.contenders().iter().position(|&it| it == contender);
        column.expect("the scenario has this contender")
    };
    let misses = |run: &Trace| run.after_event().miss_percent();
    let above_plain =
        |points: f64| Target::AtMost(misses(&runs[column(Contender::PlainRing)]) + points);
    let misses_within = |points| {
        row("misses, %", 1, misses)
            .target(0, above_plain(points))
            .target(column(Contender::Occupancy), above_plain(3.0))
    };
    let busiest = || {
        row("busiest pod, × mean", 2, |run| run.after_event().busiest())
            .target(0, Target::AtMost(1.35))
    };
    let ejections = || {
        row("times seen ejected", 0, |run| run.after_event().ejections as f64)
            .target(0, Target::AtMost(0.0))
    };
    let failures = || row("failed reads", 0, |run| run.after_event().failures as f64);
    let rise = || row("Peak rise in misses, points", 2, peak_rise_in_misses);
    let strays = || {
        row("Requests to a new pod for another's key", 0, |run| {
            run.during(run.event..run.event + FADE_SECONDS).strays as f64
        })
    };
    match scenario {
        Scenario::EvenLoad => vec![
            misses_within(1.0),
            row("at their owner, %", 1, |run| percent(run, |all| all.at_owner))
                .target(0, Target::AtLeast(95.0))
                .target(column(Contender::Occupancy), Target::AtLeast(95.0)),
        ],
        Scenario::Zipf | Scenario::HotKey => vec![misses_within(2.0), busiest()],
        Scenario::Saturation => vec![
            row("keys kept at the end, %", 0, |run| run.last(STRETCH).kept_percent())
                .target(0, Target::AtLeast(30.0)),
            row("largest return of keys, points", 1, largest_return).target(0, Target::AtMost(5.0)),
            row("moved keys that came back, %", 1, |run| {
                let all = run.after_event();
                100.0 * all.returned as f64 / all.for_moved as f64
            })
            .target(0, Target::AtMost(5.0)),
            row("ejected again by a client", 0, |run| run.after_event().repeated_ejections as f64)
                .target(0, Target::AtMost(0.0)),
            row("its requests moved by ejection, %", 2, |run| {
                let all = run.after_event();
                100.0 * all.moved_by_ejection as f64 / all.for_watched as f64
            })
            .target(0, Target::AtMost(5.0)),
            row("second copies at the end, %", 2, |run| {
                run.last(STRETCH).percent(run.last(STRETCH).second_copies)
            }),
            row("misses, %", 1, misses),
            row("attempts that timed out", 0, |run| run.after_event().failures as f64),
        ],
        Scenario::ColdJoin | Scenario::ColdRestart => vec![
            ejections().target(1, Target::AtMost(0.0)),
            row("keys kept at the end, %", 0, |run| run.last(WARMING_SECONDS / 2).kept_percent())
                .target(0, Target::AtLeast(90.0))
                .target(1, Target::AtLeast(90.0)),
        ],
        Scenario::RollingRestart => vec![
            failures().target(0, Target::AtMost(0.0)),
            row("origin's load before, a second", 0, |run| {
                run.during(0..run.event).misses as f64 / f64::from(run.event)
            }),
            row("origin's peak load, a second", 0, |run| run.peak(|second| second.misses as f64)),
        ],
        Scenario::ScaleUp => {
            let unfaded = peak_rise_in_misses(&runs[column(Contender::OursWithoutFadeIn)]);
            vec![
                row("Misses before, %", 1, misses_before),
                rise().target(0, Target::AtMost(unfaded / 4.0)),
                strays().target(0, Target::AtMost(0.0)),
            ]
        }
        Scenario::Freeze => vec![
            row("Requests that reach it, %", 3, |run| percent(run, |all| all.by_pod[AFFECTED_POD]))
                .target(0, Target::Under(0.1)),
        ],
        Scenario::Zones => vec![
            row("Local at the end, %", 1, |run| run.last(1).local_percent())
                .target(0, Target::AtLeast(90.0)),
            row("Largest fall in the local share, points", 2, largest_fall)
                .target(0, Target::AtMost(1.0)),
            row("Misses at the end, %", 1, |run| run.last(1).miss_percent()),
        ],
        Scenario::FadeDraw => {
            vec![rise(), row("Misses over the whole run, %", 2, misses), strays()]
        }
    }
}

/// What tells a case from the scenario's others.
fn label(scenario: Scenario, case: &Case) -> String {
    let Case { fleet, clients, origin_time, .. } = case;
    let fleet = format!("{} pods, {}k/s", fleet.pods, fleet.requests_per_second / 1000);
    match scenario {
        _ if scenario.cases(None).len() == 1 => String::new(),
        Scenario::ColdJoin | Scenario::ColdRestart => {
            format!("{fleet}, misses of {} ms: ", origin_time / MILLISECOND)
        }
        _ if *clients == 1 => format!("{fleet}, 1 client: "),
        _ => format!("{fleet}, {clients} clients: "),
    }
}

fn percent(run: &Trace, count: fn(&Sample) -> u64) -> f64 {
    let all = run.after_event();
    all.percent(count(&all))
}

fn misses_before(run: &Trace) -> f64 {
    run.second(run.event - 1).miss_percent()
}

fn peak_rise_in_misses(run: &Trace) -> f64 {
    run.peak(Sample::miss_percent) - misses_before(run)
}

fn largest_fall(run: &Trace) -> f64 {
    largest_drop(run.samples.iter().map(Sample::local_percent))
}

/// How far the share of its keys that a pod has given up ever falls back.
fn largest_return(run: &Trace) -> f64 {
    let starts = (run.event..run.end()).step_by(STRETCH as usize);
    largest_drop(starts.map(|start| 100.0 - run.during(start..start + STRETCH).kept_percent()))
}

/// How far `values` ever drop below the highest so far.
fn largest_drop(values: impl Iterator<Item = f64>) -> f64 {
    let (mut highest, mut drop) = (0.0f64, 0.0f64);
    for value in values {
        highest = highest.max(value);
        drop = drop.max(highest - value);
    }
    drop
}
