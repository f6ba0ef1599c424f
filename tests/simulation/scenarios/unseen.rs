//! Faults that give no plain error.

use alternator_lb::{NodeState, Symptom};

use super::{check, everywhere, failures, near_and_far, none_fails, none_is_slower_than};
use crate::invariants::safety::deadlines_hold;
use crate::verdict::{at_most, require};
use crate::world::{FaultKind, Kind, Load, Protocol, Time, World, ms, secs};

#[test]
fn reads_that_one_node_loses_do_not_fail() {
    let worlds = everywhere(3).zip([0.01, 0.05].into_iter().cycle()).map(|(world, share)| {
        world.load(Load::steady(Kind::Read, 200.0, secs(1)..secs(9))).fault(
            FaultKind::Lose { share },
            [0],
            secs(1)..secs(60),
        )
    });
    check(worlds, none_fails);
}

#[test]
fn a_mute_node_is_noticed_though_callers_cancel() {
    let worlds = everywhere(3).zip([15.0, 30.0].into_iter().cycle()).map(|(world, rate)| {
        let patience = ms(100) + 2 * world.round_trip(0);
        world.load(Load::steady(Kind::Read, rate, secs(1)..secs(31)).patience(patience)).fault(
            FaultKind::Lose { share: 1.0 },
            [0],
            secs(1)..secs(60),
        )
    });
    check(worlds, |run| at_most(run.calls.len() / 20, failures(run), "failed"));
}

#[test]
fn a_node_that_stalls_in_mid_body_is_ejected() {
    let worlds = near_and_far(Protocol::Http, 3).flat_map(|world| {
        let reads = Load::steady(Kind::Read, 15.0, secs(1)..secs(11));
        let world = world.fault(FaultKind::StallBody { share: 1.0 }, [0], secs(1)..secs(60));
        [reads.clone().deadline(secs(1)), reads.patience(secs(1))].map(|it| world.clone().load(it))
    });
    check(worlds, |run| {
        let (failed, is_ejected) =
            (failures(run).count(), run.trace.ejections().any(|it| it.node == 0));
        require(is_ejected, || format!("the node stayed healthy, and {failed} calls failed"))?;
        // It sends every head, and a cache that is taken for hung would lose its keys for a minute.
        let as_hung =
            run.trace.ejections().find(|it| it.state == Some(NodeState::Ejected(Symptom::Hung)));
        require(as_hung.is_none(), || format!("{as_hung:?}"))?;
        // Round-robin would lose a third.
        at_most(run.calls.len() / 6, failures(run), "failed")
    });
}

/// Streamed reads at `rate` until `end`. One of three nodes stalls every body from 2 s on.
fn stalling_node(rate: f64, end: Time) -> impl Iterator<Item = World> {
    let worlds = [Protocol::Http, Protocol::Http2].into_iter().flat_map(|it| near_and_far(it, 3));
    worlds.map(move |world| {
        world.load(Load::steady(Kind::Read, rate, secs(1)..end)).fault(
            FaultKind::StallBody { share: 1.0 },
            [0],
            secs(2)..secs(60),
        )
    })
}

#[test]
fn a_stall_in_mid_body_counts_long_before_the_deadline() {
    let worlds = stalling_node(50.0, secs(14));
    // Round-robin would lose a third.
    check(worlds, |run| at_most(run.calls.len() / 12, failures(run), "failed"));
}

#[test]
fn a_stall_counts_soon_where_other_bodies_never_pause() {
    // Round-robin would lose 200.
    check(stalling_node(600.0, secs(3)), |run| at_most(50, failures(run), "failed"));
}

#[test]
fn reads_move_at_once_from_one_node_that_asks_for_a_rest() {
    let worlds = near_and_far(Protocol::Http, 6).zip([400.0, 100.0, 200.0]).map(|(world, rate)| {
        world.load(Load::steady(Kind::Read, rate, secs(1)..secs(7))).fault(
            FaultKind::Busy { share: 1.0, runs: false },
            [0],
            secs(2)..secs(60),
        )
    });
    check(worlds, |run| {
        none_fails(run)?;
        none_is_slower_than(run, ms(100) + 5 * run.world.round_trip(0))?;
        // Its fair share of the five seconds would be a seventh of all calls.
        let to_the_node = run.trace.attempts.iter().filter(|it| it.node == 0 && it.sent > secs(2));
        at_most(run.calls.len() / 30, to_the_node.map(|it| it.call), "went to the resting node")
    });
}

#[test]
fn a_crowd_of_reads_leaves_a_hung_node_within_a_second() {
    let worlds = everywhere(3).map(|world| {
        world
            .with(|world| (world.service, world.spread) = (ms(50), 0.1))
            .load(Load::steady(Kind::Read, 50.0, secs(1)..secs(8)))
            // The first burst opens the connections that the second is in flight on.
            .load(Load::burst(Kind::Read, 750, secs(3)))
            .load(Load::burst(Kind::Read, 750, secs(6)))
            .fault(FaultKind::Hang, [0], ms(6025)..secs(60))
    });
    check(worlds, |run| {
        // A second to move, and the time that an answer takes.
        none_is_slower_than(run, ms(1100) + 2 * run.world.round_trip(0))?;
        none_fails(run)
    });
}

#[test]
fn the_deadline_holds_for_a_consumer_slower_than_the_server() {
    let worlds = near_and_far(Protocol::Http, 3).zip([50, 20, 100]).map(|(world, per_frame)| {
        let reads = Load::burst(Kind::Read, 3, secs(1));
        world
            .with(|world| world.reply_bytes = 800_000)
            .load(reads.deadline(secs(1)).time_per_frame(ms(per_frame)))
    });
    check(worlds, deadlines_hold);
}

#[test]
fn a_read_that_the_only_healthy_node_loses_tries_an_ejected_one() {
    let worlds = everywhere(2).map(|world| {
        let reads = |during| Load::steady(Kind::Read, 10.0, during).deadline(secs(2));
        world
            .load(reads(secs(1)..secs(13)))
            .fault(FaultKind::Errors { share: 1.0, runs: false }, [1], secs(2)..secs(12))
            .fault(FaultKind::Lose { share: 1.0 }, [0], secs(12)..secs(60))
    });
    check(worlds, none_fails);
}

#[test]
fn an_ejection_ends_early_when_the_last_healthy_node_hangs() {
    // By then the other node has been ejected so often that each time lasts five seconds.
    let change = secs(16);
    let worlds = everywhere(2).map(|world| {
        world
            .load(Load::steady(Kind::Add, 100.0, secs(1)..change + secs(3)).deadline(secs(1)))
            .fault(FaultKind::Lose { share: 1.0 }, [1], secs(2)..change)
            .fault(FaultKind::Hang, [0], change..secs(60))
    });
    check(worlds, |run| {
        // Round-robin would lose 150.
        at_most(50, failures(run).filter(|&id| run.calls[id].at >= change), "failed")
    });
}
