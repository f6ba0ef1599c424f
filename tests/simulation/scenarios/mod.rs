//! Fixed worlds, each with one known way of going wrong.

mod caches;
mod connections;
mod discovery;
mod fallback;
mod harm;
mod overload;
mod overload_sweep;
mod slowdown;
mod unseen;
mod writes;

use std::time::Duration;

use crate::invariants::{recovery, safety};
use crate::report::Report;
use crate::run::Run;
use crate::verdict::{Verdict, none};
use crate::world::{Protocol, Time, World, ms};

/// Runs every variation of a scenario, and fails with all reasons and the first timeline.
///
/// The invariants that hold for each call are checked too, after `judge`.
#[track_caller]
fn check(worlds: impl IntoIterator<Item = World>, judge: impl Fn(&Run) -> Verdict) {
    let mut reasons = String::new();
    for (index, world) in worlds.into_iter().enumerate() {
        let run = Run::of_library(&world);
        let verdict = judge(&run)
            .and_then(|()| safety::writes_apply_once(&run))
            .and_then(|()| safety::may_have_run_is_true(&run))
            .and_then(|()| safety::deadlines_hold(&run))
            .and_then(|()| recovery::leaves_nothing(&run));
        let Err(violation) = verdict else { continue };
        if reasons.is_empty() {
            println!("variation {index}\n{}", Report { run: &run, violations: vec![&violation] });
        }
        let (calls, reason) = (run.calls.len(), violation.reason);
        reasons += &format!("variation {index}, of {calls} calls: {reason}\n");
    }
    assert!(reasons.is_empty(), "{reasons}");
}

/// A cluster in the same rack, in the same region, and in another region.
fn near_and_far(protocol: Protocol, nodes: usize) -> impl Iterator<Item = World> {
    let round_trips = [Duration::from_micros(200), ms(4), ms(40)];
    (1..).zip(round_trips).map(move |(seed, time)| World::new(seed, protocol, nodes, time))
}

/// [`near_and_far`], for each protocol.
fn everywhere(nodes: usize) -> impl Iterator<Item = World> {
    [Protocol::Alternator, Protocol::Http, Protocol::Http2]
        .into_iter()
        .flat_map(move |protocol| near_and_far(protocol, nodes))
}

fn failures(run: &Run) -> impl Iterator<Item = usize> {
    run.ids().filter(|&id| !run.trace.succeeded(id))
}

/// The failures among the calls that were made after `time`.
fn failures_after(run: &Run, time: Time) -> impl Iterator<Item = usize> {
    failures(run).filter(move |&id| run.calls[id].at > time)
}

fn none_fails(run: &Run) -> Verdict {
    none(failures(run), "failed")
}

fn none_is_slower_than(run: &Run, limit: Duration) -> Verdict {
    let slow = |&id: &usize| run.trace.calls[id].ended - run.trace.calls[id].started > limit;
    none(run.ids().filter(slow), &format!("took over {limit:?}"))
}
