//! Worlds in which a balancer can make things worse.

use std::time::Duration;

use alternator_lb::NodeState;

use super::{check, everywhere, near_and_far, none_fails};
use crate::invariants::baseline::does_no_harm;
use crate::invariants::restraint::{bounds_dials, bounds_probes, ejects_nothing};
use crate::run::Run;
use crate::verdict::{none, require};
use crate::world::{
    FaultKind, Kind, Load, Node, Paused, Protocol, Strategy, World, draw, ms, secs,
};

#[test]
fn the_only_node_that_works_is_kept_though_it_slows() {
    let worlds =
        everywhere(3).zip([100.0, 40.0, 200.0].into_iter().cycle()).map(|(world, rate)| {
            world
                .with(|world| world.service = ms(1))
                .load(Load::steady(Kind::Read, rate, secs(1)..secs(10)))
                .fault(FaultKind::Lose { share: 1.0 }, [0, 1], secs(2)..secs(60))
                .fault(FaultKind::Crawl { factor: 30.0 }, [2], secs(2)..secs(60))
        });
    check(worlds, none_fails);
}

#[test]
fn the_backlog_after_a_pause_ejects_nothing() {
    let worlds = everywhere(2).map(|world| {
        world
            .with(|world| (world.slots, world.service) = (8, ms(10)))
            .with(|world| world.nodes[1].round_trip += ms(60))
            .load(Load::steady(Kind::Read, 150.0, secs(1)..secs(10)))
            .pause(Paused::Callers, secs(4)..secs(8))
    });
    check(worlds, ejects_nothing);
}

#[test]
fn a_reply_that_arrived_during_a_pause_is_not_lost_to_the_deadline() {
    let worlds = everywhere(3).flat_map(|world| {
        [16, 40 << 10].map(|reply_bytes| {
            (world.clone())
                .with(|world| (world.service, world.reply_bytes) = (ms(100), reply_bytes))
                .load(Load::burst(Kind::Add, 9, secs(1)).deadline(secs(1)))
                .pause(Paused::Callers, ms(1095)..secs(3))
        })
    });
    check(worlds, none_fails);
}

#[test]
fn distance_alone_brings_no_probes() {
    let worlds = [Protocol::Alternator, Protocol::Http].map(|protocol| {
        World::new(1, protocol, 3, ms(80)).load(Load::steady(Kind::Read, 10.0, secs(1)..secs(20)))
    });
    check(worlds, |run| {
        // Until its first connection, a node's distance is unknown.
        let probes = run.trace.probes.iter().filter(|probe| probe.sent > secs(3)).count();
        require(probes == 0, || format!("{probes} probes were sent"))
    });
}

#[test]
fn calls_that_were_refused_go_on_once_the_node_is_back() {
    let worlds = everywhere(1).map(|world| {
        world.load(Load::steady(Kind::Add, 200.0, ms(1500)..secs(4))).fault(
            FaultKind::Crash,
            [0],
            secs(1)..ms(2200),
        )
    });
    check(worlds, |run| {
        let limit = ms(2250) + 6 * run.world.round_trip(0);
        let refused = run.ids().filter(|&id| run.calls[id].at < ms(2200));
        none(refused.filter(|&id| run.trace.calls[id].ended > limit), "went on pausing")
    });
}

#[test]
fn calls_that_are_refused_wait_for_a_hung_node_to_wake() {
    let worlds = everywhere(2).map(|world| {
        world
            .load(Load::steady(Kind::Read, 200.0, secs(1)..secs(7)))
            .fault(FaultKind::Hang, [0], secs(2)..secs(6))
            .fault(FaultKind::Crash, [1], secs(3)..secs(60))
    });
    check(worlds, none_fails);
}

#[test]
fn bursts_of_slow_batches_eject_nothing_and_are_sent_once() {
    let worlds = [3, 6].into_iter().flat_map(|nodes| near_and_far(Protocol::Alternator, nodes));
    let worlds = worlds.zip([100.0, 20.0].into_iter().cycle()).map(|(world, rate)| {
        let world = world.load(Load::steady(Kind::Read, rate, secs(1)..secs(13)));
        (2..12).fold(world, |world, at| world.load(Load::burst(Kind::Batch, 30, secs(at))))
    });
    check(worlds, |run| {
        let batches = run.ids().filter(|&id| run.calls[id].kind == Kind::Batch);
        none(batches.filter(|&id| run.trace.calls[id].attempts.len() > 1), "sent a batch twice")?;
        ejects_nothing(run)?;
        none_fails(run)
    });
}

#[test]
fn connections_shrink_back_after_every_node_stalls() {
    let worlds = near_and_far(Protocol::Alternator, 3).map(|world| {
        world
            .with(|world| world.settings.idle_timeout = secs(5))
            .load(Load::steady(Kind::Read, 400.0, secs(1)..secs(6)))
            .load(Load::steady(Kind::Read, 200.0, secs(6)..secs(19)))
            .fault(FaultKind::Hang, 0..3, secs(2)..secs(6))
    });
    check(worlds, |run| {
        let connections = run.trace.connections.iter().filter(|it| it.dialed < secs(18));
        let open = connections.filter(|it| it.closed.is_none_or(|at| at > secs(18))).count();
        require(open <= 60, || format!("{open} connections are open 12s after the stall"))
    });
}

#[test]
fn a_caller_that_stops_polling_ejects_nothing() {
    check(paused(Paused::Callers), |run| ejects_nothing(run).and(none_fails(run)));
}

#[test]
fn a_paused_process_ejects_nothing() {
    check(paused(Paused::Process), |run| ejects_nothing(run).and(none_fails(run)));
}

fn paused(what: Paused) -> impl Iterator<Item = World> {
    everywhere(3).zip([2000, 3000].into_iter().cycle()).map(move |(world, length)| {
        world
            .with(|world| world.service = ms(20))
            .load(Load::steady(Kind::Read, 100.0, secs(1)..secs(7)))
            .load(Load::burst(Kind::Read, 20, ms(1995)))
            .pause(what, secs(2)..secs(2) + ms(length))
    })
}

#[test]
fn probes_and_dials_to_a_struggling_node_are_bounded() {
    let faults =
        [FaultKind::Crawl { factor: 100.0 }, FaultKind::Hang, FaultKind::SlowDial(secs(1))];
    let worlds = near_and_far(Protocol::Alternator, 3).zip(faults).map(|(world, fault)| {
        world
            .with(|world| world.clients = 4)
            .load(Load::steady(Kind::Read, 400.0, secs(1)..secs(5)))
            .load(Load::burst(Kind::Read, 1200, ms(2005)))
            .fault(fault, [0], secs(2)..secs(5))
    });
    check(worlds, |run| bounds_probes(run).and(bounds_dials(run)));
}

#[test]
fn clients_do_not_return_to_a_node_in_step() {
    let worlds = near_and_far(Protocol::Alternator, 3).take(2).map(|world| {
        world
            .with(|world| world.clients = 10)
            // A trial must outlast a sample of `stats()`, or two ejections would look like one.
            .with(|world| world.service = ms(100))
            .load(Load::steady(Kind::Read, 200.0, secs(1)..secs(20)))
            .fault(FaultKind::Errors { share: 1.0, runs: true }, [0], secs(2)..secs(60))
    });
    check(worlds, |run| {
        let lengths: Vec<_> =
            (0..10).filter_map(|client| first_long_ejection(run, client)).collect();
        let spread =
            lengths.iter().max().zip(lengths.iter().min()).map(|(&most, &least)| most - least);
        require(spread > Some(ms(200)), || format!("the clients' ejections lasted {lengths:?}"))
    });
}

/// The length of the first ejection that lasts over two seconds, by when jitter is easy to see.
fn first_long_ejection(run: &Run, client: usize) -> Option<Duration> {
    let changes = run.trace.changes.iter().filter(|it| (it.client, it.node) == (client, 0));
    let ejections = changes.clone().zip(changes.skip(1));
    ejections
        .filter(|(change, _)| matches!(change.state, Some(NodeState::Ejected(_))))
        .map(|(change, next)| next.at - change.at)
        .find(|&length| length > secs(2))
}

#[test]
fn writes_that_were_lost_long_ago_eject_a_recovered_node_once_at_most() {
    let worlds = everywhere(3).map(|world| {
        world
            .load(Load::steady(Kind::Add, 150.0, secs(1)..secs(6)))
            .load(Load::steady(Kind::Read, 30.0, secs(6)..secs(22)))
            .fault(FaultKind::Lose { share: 0.5 }, [0], secs(2)..secs(6))
    });
    check(worlds, |run| {
        let is_ejected = |state| matches!(state, Some(NodeState::Ejected(_)));
        let changes = run.trace.changes.iter();
        let count = changes.filter(|it| it.at > secs(8) && is_ejected(it.state)).count();
        require(count <= 1, || format!("it was ejected {count} times after the fault"))
    });
}

#[test]
fn a_hung_node_gets_its_share_once_the_other_fails_everything() {
    let worlds = near_and_far(Protocol::Alternator, 2).map(|world| {
        world
            .load(Load::steady(Kind::Add, 200.0, secs(1)..secs(6)))
            .load(Load::steady(Kind::Read, 200.0, secs(1)..secs(6)))
            .fault(FaultKind::Hang, [0], secs(2)..secs(5))
            .fault(FaultKind::Errors { share: 1.0, runs: false }, [1], secs(3)..secs(5))
    });
    check(worlds, does_no_harm);
}

#[test]
fn a_fleet_that_crawls_beyond_the_deadline_does_no_worse_than_round_robin() {
    let worlds = everywhere(5).map(|world| {
        world
            .with(|world| (world.slots, world.service, world.spread) = (8, ms(26), 0.5))
            .load(Load::steady(Kind::Read, 28.0, secs(1)..secs(30)).deadline(ms(800)))
            .fault(FaultKind::Crawl { factor: 35.0 }, 0..5, secs(6)..secs(30))
    });
    check(worlds, does_no_harm);
}

#[test]
fn a_partition_of_the_whole_fleet_ejects_nothing() {
    let worlds = everywhere(3).map(|world| {
        let far = Node { datacenter: 0, rack: 0, round_trip: ms(70) };
        world
            .with(|world| world.nodes.extend(vec![far; 3]))
            .load(Load::steady(Kind::Read, 600.0, secs(1)..secs(4)))
            .fault(FaultKind::PartitionOutbound, 0..6, secs(3)..secs(4))
    });
    check(worlds, |run| {
        let ejection = run.trace.ejections().find(|change| change.at < secs(4));
        require(ejection.is_none(), || format!("{ejection:?}"))
    });
}

#[test]
fn calls_that_a_pause_leaves_little_time_eject_nothing() {
    check([draw(4811)], ejects_nothing);
}

#[test]
fn calls_that_are_cancelled_at_the_end_of_a_pause_eject_nothing() {
    check([draw(18)], ejects_nothing);
}

#[test]
fn calls_that_are_cancelled_in_the_backlog_after_a_pause_eject_nothing() {
    check([draw(92342)], ejects_nothing);
}

#[test]
fn calls_wait_for_a_node_that_is_cut_off_as_often_as_round_robins_while_the_other_refuses_all() {
    let strategies = [Strategy::RoundRobin, Strategy::LeastLatency].into_iter().cycle();
    let worlds = everywhere(2).zip(strategies).map(|(world, strategy)| {
        world
            .with(|world| world.settings.strategy = strategy)
            .load(Load::steady(Kind::Read, 150.0, secs(1)..secs(9)))
            .fault(FaultKind::Errors { share: 1.0, runs: false }, [1], ms(3_500)..secs(8))
            .fault(FaultKind::PartitionOutbound, [0], secs(4)..ms(7_500))
    });
    check(worlds, does_no_harm);
}

#[test]
fn where_no_node_works_prompt_errors_attract_no_calls() {
    let strategies = [Strategy::LeastLoaded, Strategy::LeastLatency].into_iter().cycle();
    let worlds = everywhere(2).zip(strategies).map(|(world, strategy)| {
        world
            .with(|world| world.settings.strategy = strategy)
            .load(Load::steady(Kind::Add, 400.0, secs(1)..secs(6)).deadline(ms(400)))
            .fault(FaultKind::Errors { share: 1.0, runs: false }, [0], secs(2)..secs(6))
            .fault(FaultKind::Lose { share: 0.6 }, [1], secs(2)..secs(6))
    });
    check(worlds.chain([70505, 70902].map(draw)), does_no_harm);
}

#[test]
fn where_no_node_works_bounded_load_does_not_favour_the_one_that_fails_quickest() {
    let worlds = near_and_far(Protocol::Alternator, 2).map(|world| {
        world
            .with(|world| world.settings.strategy = Strategy::BoundedRing)
            .load(Load::steady(Kind::Add, 200.0, secs(1)..secs(5)))
            .fault(FaultKind::Hang, [0], secs(2)..secs(4))
            .fault(FaultKind::Errors { share: 1.0, runs: false }, [1], ms(2_200)..secs(4))
    });
    check(worlds.chain([90731, 92335].map(draw)), does_no_harm);
}

#[test]
fn retry_after_is_waited_for_while_the_other_node_is_down() {
    let worlds = near_and_far(Protocol::Http, 2).map(|world| {
        world
            .load(Load::steady(Kind::Read, 50.0, secs(1)..secs(5)))
            .fault(FaultKind::Crash, [1], secs(2)..secs(6))
            .fault(FaultKind::Busy { share: 1.0, runs: false }, [0], secs(3)..ms(3_600))
    });
    check(worlds, none_fails);
}

#[test]
fn ejected_nodes_return_sooner_when_the_others_cannot_keep_up() {
    check([90435, 102191].map(draw), does_no_harm);
}

#[test]
fn stalled_bodies_do_not_keep_cancelling_callers_behind_the_limit() {
    check([draw(562)], does_no_harm);
}

#[test]
fn a_node_that_was_ejected_as_slow_returns_when_the_other_is_overloaded() {
    check([7399, 91160].map(draw), does_no_harm);
}
