//! No one node's word on membership is final.

use super::{check, failures_after, near_and_far, none_fails};
use crate::invariants::membership::stays_with_its_cluster;
use crate::verdict::none;
use crate::world::{FaultKind, Kind, Load, Protocol, World, ms, secs};

/// Each of three nodes is the faulty one in turn, so one variation hits the node that is polled.
fn each_node(build: impl Fn(World, usize) -> World + Copy) -> impl Iterator<Item = World> {
    near_and_far(Protocol::Alternator, 3)
        .flat_map(move |world| (0..3).map(move |node| build(world.clone(), node)))
}

#[test]
fn traffic_stays_with_the_majority_when_the_polled_node_is_cut_off() {
    let worlds = each_node(|world, node| {
        world.load(Load::steady(Kind::Read, 50.0, secs(1)..secs(12))).fault(
            FaultKind::SplitView,
            [node],
            secs(3)..secs(60),
        )
    });
    check(worlds, none_fails);
}

#[test]
fn an_address_that_passes_to_another_cluster_is_left() {
    let worlds = each_node(|world, node| {
        world
            .load(Load::steady(Kind::Put, 20.0, secs(1)..secs(3)))
            .load(Load::steady(Kind::Put, 50.0, secs(30)..secs(40)))
            .fault(FaultKind::Foreign, [node], secs(20)..secs(600))
    });
    // A client with one seed knows the other nodes only from that seed's earlier answers.
    let worlds = worlds.flat_map(|world| {
        let seeds = vec![world.faults[0].node];
        [world.clone(), world.with(|world| world.settings.seeds = seeds)]
    });
    check(worlds, |run| {
        stays_with_its_cluster(run)?;
        none(failures_after(run, secs(33)), "missed our cluster")
    });
}

#[test]
fn a_poll_on_a_dead_connection_does_not_hide_that_its_address_has_passed_on() {
    // A single peer cannot outvote the node, so its own answer is needed.
    let worlds = near_and_far(Protocol::Alternator, 2).flat_map(|world| {
        [0, 1].map(|node| {
            (world.clone().load(Load::steady(Kind::Put, 100.0, secs(1)..secs(8))))
                .fault(FaultKind::DropIdle, [node], ms(2500)..ms(2500))
                .fault(FaultKind::Foreign, [node], ms(2600)..secs(60))
        })
    });
    check(worlds, stays_with_its_cluster);
}

#[test]
fn a_change_is_confirmed_though_a_late_answer_is_the_first_to_report_it() {
    // The crash makes the client ask every node, and one is cut off until the address has passed.
    let worlds = (0..8).map(|step| {
        let healed = ms(4200 + 300 * step);
        World::new(step, Protocol::Alternator, 16, ms(1))
            .load(Load::steady(Kind::Put, 100.0, secs(1)..secs(12)))
            .fault(FaultKind::Crash, [5], secs(2)..secs(60))
            .fault(FaultKind::PartitionInbound, [6], secs(3)..healed)
            .fault(FaultKind::Foreign, [7], healed - ms(50)..secs(60))
    });
    check(worlds, stays_with_its_cluster);
}
