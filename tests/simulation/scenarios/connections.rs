//! The ways in which a kept connection dies or grows old.

use std::collections::BTreeMap;

use alternator_lb::Replay;

use super::{
    check, everywhere, failures, failures_after, near_and_far, none_fails, none_is_slower_than,
};
use crate::invariants::baseline::does_no_harm;
use crate::invariants::restraint::bounds_dials;
use crate::run::Run;
use crate::verdict::{Verdict, at_most, none, require};
use crate::world::{FaultKind, Kind, Load, Paused, Protocol, Time, World, draw, ms, secs};

/// Leaves about `per_node` idle connections to each of three nodes, and then strikes them.
fn struck(kind: FaultKind, per_node: usize) -> impl Iterator<Item = World> {
    everywhere(3).map(move |world| {
        world.load(Load::burst(Kind::Read, 3 * per_node, secs(1))).fault(
            kind,
            0..3,
            secs(5)..secs(5),
        )
    })
}

/// Thirty calls, one after the other and all at once.
fn followed_by(kind: Kind) -> impl Fn(World) -> [World; 2] {
    move |world| {
        [Load::in_turn([kind; 30], secs(6)), Load::burst(kind, 30, secs(6))]
            .map(|load| world.clone().load(load))
    }
}

#[test]
fn no_read_fails_after_a_firewall_drops_idle_connections() {
    check(struck(FaultKind::DropIdle, 10).flat_map(followed_by(Kind::Read)), none_fails);
}

#[test]
fn no_read_fails_after_a_nat_forgets_idle_connections() {
    check(struck(FaultKind::ResetIdle, 8).flat_map(followed_by(Kind::Read)), none_fails);
}

#[test]
fn a_nat_that_forgets_idle_connections_costs_one_write_a_node() {
    let writes = Load::in_turn([Kind::Add; 30], secs(6));
    let worlds = struck(FaultKind::ResetIdle, 8).map(|world| world.load(writes.clone()));
    check(worlds, |run| at_most(3, failures(run), "failed"));
}

/// Leaves six nodes with connections that have never carried a request, since their callers left
/// during the dials, and then strikes them.
fn struck_before_use(kind: FaultKind) -> impl Iterator<Item = World> {
    everywhere(6).map(move |world| {
        world
            .load(Load::burst(Kind::Add, 48, secs(1)).patience(ms(100)))
            .fault(FaultKind::SlowDial(secs(1)), 0..6, secs(0)..secs(2))
            .fault(kind, 0..6, secs(5)..secs(5))
    })
}

#[test]
fn no_read_fails_after_a_nat_forgets_unused_connections() {
    let worlds = struck_before_use(FaultKind::ResetIdle).flat_map(followed_by(Kind::Read));
    check(worlds, |run| none(failures_after(run, secs(5)), "failed"));
}

#[test]
fn unused_connections_that_die_cost_one_write_a_node() {
    let writes = Load::in_turn([Kind::Add; 30], secs(6)).deadline(secs(1));
    let worlds =
        [FaultKind::ResetIdle, FaultKind::DropIdle].into_iter().flat_map(struck_before_use);
    let worlds = worlds.map(|world| world.load(writes.clone()));
    check(worlds, |run| at_most(6, failures_after(run, secs(5)), "failed"));
}

#[test]
fn dropped_idle_connections_cost_one_write_a_node_whose_caller_cancels() {
    let writes = Load::in_turn([Kind::Add; 30], secs(6)).patience(ms(300));
    let worlds = struck(FaultKind::DropIdle, 8).map(|world| world.load(writes.clone()));
    check(worlds, |run| at_most(3, failures(run), "failed"));
}

#[test]
fn writes_that_overlap_leave_dropped_idle_connections_once_one_is_late() {
    let writes = Load::steady(Kind::Add, 10.0, secs(6)..secs(14));
    let worlds = struck(FaultKind::DropIdle, 20).map(|world| world.load(writes.clone()));
    // Before any has been answered, a write is late after a second. This is two seconds' calls.
    check(worlds, |run| at_most(20, failures(run), "failed"));
}

#[test]
fn a_straggler_that_is_given_up_closes_no_connection_that_answered_meanwhile() {
    let fan_outs = Load::fan_outs(90, ms(200), secs(1)..secs(11));
    let worlds = [fan_outs.clone().patience(ms(50)), fan_outs.deadline(ms(50))].map(|load| {
        World::new(1, Protocol::Http, 3, ms(1))
            .with(|world| (world.slots, world.service, world.spread) = (64, ms(8), 1.0))
            .with(|world| world.settings.replay = Replay::Never)
            .load(load)
    });
    check(worlds, |run| {
        require(failures(run).count() > 10, || "too few stragglers".to_owned())?;
        let last_calls: BTreeMap<_, _> =
            run.trace.attempts.iter().map(|it| (it.connection, it.call)).collect();
        let is_wasted = |&(connection, id): &(usize, usize)| {
            let (closed, ended) =
                (run.trace.connections[connection].closed, run.trace.calls[id].ended);
            run.trace.succeeded(id) && closed.is_some_and(|closed| closed < ended + ms(100))
        };
        let wasted = last_calls.into_iter().filter(is_wasted).map(|(_, id)| id);
        none(wasted, "succeeded on a connection that was then closed")
    });
}

#[test]
fn no_write_fails_after_nodes_close_idle_connections() {
    check(struck(FaultKind::CloseIdle, 8).flat_map(followed_by(Kind::Add)), none_fails);
}

#[test]
fn a_request_takes_a_freed_connection_before_its_own_dial() {
    let worlds = everywhere(1).map(|world| {
        world
            .with(|world| world.service = ms(1))
            .load(Load::burst(Kind::Add, 1, secs(1)))
            .load(Load::burst(Kind::Add, 2, secs(3)))
            .fault(FaultKind::SlowDial(secs(1)), [0], secs(2)..secs(60))
    });
    check(worlds, |run| waits_for_no_dial(run, secs(3)));
}

#[test]
fn a_dial_finishes_into_the_pool_after_its_caller_leaves() {
    let worlds = everywhere(1).map(|world| {
        world
            .load(Load::burst(Kind::Add, 1, secs(1)).patience(ms(100)))
            .load(Load::burst(Kind::Add, 1, secs(3)))
            .fault(FaultKind::SlowDial(secs(1)), [0], secs(1)..secs(60))
    });
    check(worlds, |run| waits_for_no_dial(run, secs(3)));
}

/// The calls that are made `at` that time succeed well within the second that a dial takes.
fn waits_for_no_dial(run: &Run, at: Time) -> Verdict {
    let is_prompt = |id| run.trace.succeeded(id) && run.trace.calls[id].ended < at + ms(200);
    none(run.ids().filter(|&id| run.calls[id].at == at && !is_prompt(id)), "waited for a dial")
}

#[test]
fn a_first_read_takes_two_round_trips() {
    let worlds = everywhere(1).map(|world| world.load(Load::burst(Kind::Read, 20, secs(1))));
    check(worlds, |run| none_is_slower_than(run, 2 * run.world.round_trip(0) + ms(10)));
}

#[test]
fn writes_wait_at_a_hung_node_while_the_other_fails_them() {
    let worlds = everywhere(2).map(|world| {
        world
            .load(Load::steady(Kind::Read, 20.0, secs(1)..secs(9)))
            .load(Load::steady(Kind::Add, 100.0, secs(1)..secs(9)))
            .fault(FaultKind::Hang, [0], secs(2)..secs(12))
            .fault(FaultKind::Errors { share: 1.0, runs: true }, [1], secs(3)..secs(12))
    });
    check(worlds, does_no_harm);
}

#[test]
fn connections_have_a_greatest_age_with_jitter() {
    const GREATEST_AGE: Time = secs(15 * 60);
    let worlds = near_and_far(Protocol::Http, 6)
        .take(1)
        .map(|world| world.load(Load::steady(Kind::Read, 3.0, secs(1)..GREATEST_AGE + secs(60))));
    check(worlds, |run| {
        // Each node's longest-serving connection, since spare ones end by `idle_timeout`.
        let mut ages = BTreeMap::<usize, Time>::new();
        for attempt in &run.trace.attempts {
            let age = attempt.sent - run.trace.connections[attempt.connection].dialed;
            ages.entry(attempt.node).and_modify(|oldest| *oldest = age.max(*oldest)).or_insert(age);
        }
        let (least, most) = (*ages.values().min().unwrap(), *ages.values().max().unwrap());
        require(most <= GREATEST_AGE, || format!("a connection was used at the age of {most:?}"))?;
        require(most - least > secs(8), || format!("connections retire in step: {ages:?}"))?;
        none_fails(run)
    });
}

#[test]
fn one_slow_dial_does_not_hold_up_the_calls_that_follow() {
    let worlds = everywhere(1).map(|world| {
        world.load(Load::steady(Kind::Add, 100.0, secs(1)..secs(3))).fault(
            FaultKind::SlowDial(secs(1)),
            [0],
            secs(1)..ms(1100),
        )
    });
    check(worlds, |run| {
        none(
            run.ids().filter(|&id| run.trace.calls[id].ended > run.calls[id].at + ms(600)),
            "waited",
        )
    });
}

#[test]
fn lost_dials_whose_callers_have_left_do_not_hold_up_later_calls() {
    let worlds = everywhere(1).zip([20.0, 60.0].into_iter().cycle()).map(|(world, rate)| {
        world.load(Load::steady(Kind::Add, rate, secs(1)..secs(4)).deadline(ms(200))).fault(
            FaultKind::SlowDial(ms(1800)),
            [0],
            secs(0)..ms(1500),
        )
    });
    check(worlds, |run| none(failures_after(run, ms(1900)), "failed once dials were quick again"));
}

#[test]
fn scarce_connections_are_not_spent_on_calls_that_are_about_to_expire() {
    let worlds = near_and_far(Protocol::Alternator, 1).take(2).map(|world| {
        world
            .with(|world| (world.service, world.spread) = (ms(12), 0.5))
            .load(Load::steady(Kind::Add, 600.0, secs(1)..secs(6)).deadline(ms(300)))
            .fault(FaultKind::SlowDial(secs(1)), [0], ms(1300)..secs(60))
            .fault(FaultKind::Hang, [0], ms(1500)..ms(2400))
    });
    check(worlds, |run| none(failures_after(run, secs(4)), "failed long after the hang"));
}

#[test]
fn a_call_with_little_time_left_is_sent_if_none_waits_behind_it() {
    // The first dial takes so long that the node seems far away.
    let worlds = near_and_far(Protocol::Http, 1).map(|world| {
        world.load(Load::burst(Kind::Add, 3, secs(2)).deadline(ms(1200))).fault(
            FaultKind::SlowDial(secs(1)),
            [0],
            secs(1)..secs(60),
        )
    });
    check(worlds, none_fails);
}

#[test]
fn writes_leave_a_dead_http2_connection_once_one_is_late() {
    let worlds = near_and_far(Protocol::Http2, 1).map(|world| {
        world.load(Load::steady(Kind::Add, 200.0, secs(1)..secs(6))).fault(
            FaultKind::DropIdle,
            [0],
            secs(4)..secs(4),
        )
    });
    let worlds = worlds.take(2);
    // A tenth of a second's calls.
    check(worlds, |run| at_most(20, failures(run), "failed"));
}

#[test]
fn a_dead_http2_connection_is_left_before_any_latency_is_known() {
    let worlds = near_and_far(Protocol::Http2, 1).map(|world| {
        world.load(Load::steady(Kind::Add, 50.0, secs(2)..secs(4))).fault(
            FaultKind::DropIdle,
            [0],
            secs(1)..secs(1),
        )
    });
    // A fifth of a second's calls.
    check(worlds, |run| at_most(10, failures(run), "failed"));
}

#[test]
fn dials_that_were_lost_do_not_hold_up_later_ones() {
    let worlds = near_and_far(Protocol::Alternator, 1).take(2).map(|world| {
        world.load(Load::steady(Kind::Read, 500.0, secs(2)..secs(4)).deadline(ms(400))).fault(
            FaultKind::SlowDial(ms(1500)),
            [0],
            secs(1)..ms(2200),
        )
    });
    check(worlds, none_fails);
}

#[test]
fn lost_reads_that_hold_every_connection_make_room_for_their_copies() {
    let faults = [FaultKind::Lose { share: 1.0 }, FaultKind::StallBody { share: 1.0 }];
    let worlds = [1, 3].into_iter().flat_map(|nodes| {
        near_and_far(Protocol::Alternator, nodes).flat_map(move |world| {
            // More reads are lost than the 256 connections of a node's pool.
            let load = Load::steady(Kind::Read, 600.0 * nodes as f64, secs(1)..secs(4));
            faults.map(|kind| {
                world.clone().load(load.clone()).fault(kind, 0..nodes, secs(2)..ms(2500))
            })
        })
    });
    check(worlds, |run| {
        let has_waited = |&id: &usize| run.trace.calls[id].ended > secs(6);
        let later = run.ids().filter(|&id| run.calls[id].at > ms(2500));
        none(later.filter(has_waited), "began after the fault, and waited for a connection")
    });
}

#[test]
fn second_copies_that_fail_leave_the_retry_budget_alone() {
    check([draw(6637)], does_no_harm);
}

#[test]
fn a_node_that_leaves_and_returns_is_dialed_by_one_pool() {
    check([draw(56749)], bounds_dials);
}

#[test]
fn a_burst_of_reads_on_dead_connections_is_retried_outside_the_budget() {
    let worlds = everywhere(3).map(|world| {
        world
            .with(|world| world.slots = 64)
            .load(Load::burst(Kind::Read, 300, secs(1)))
            .load(Load::burst(Kind::Read, 300, secs(6)))
            .fault(FaultKind::ResetIdle, 0..3, secs(5)..secs(5))
    });
    check(worlds, none_fails);
}

#[test]
fn a_request_to_a_quiet_node_leaves_at_its_first_poll() {
    let worlds = everywhere(3).map(|world| {
        world
            .load(Load::burst(Kind::Read, 30, secs(1)))
            .load(Load::steady(Kind::Add, 10.0, secs(2)..ms(2500)).deadline(ms(500)))
            .pause(Paused::Callers, secs(2)..secs(4))
    });
    check(worlds, none_fails);
}
