//! A first tier that fails as a whole, beside a wider one that is sound.

use std::time::Duration;

use super::{check, failures, none_fails};
use crate::invariants::reads::reads_survive_known_faults;
use crate::verdict::{at_most, none, require};
use crate::world::{Area, FaultKind, Kind, Load, Node, Protocol, World, ms, secs};

const ERRORS: FaultKind = FaultKind::Errors { share: 1.0, runs: false };
const SHED: FaultKind = FaultKind::Shed { share: 1.0 };

/// `near` nodes in the client's datacenter, and after them `far` nodes in its fallback.
fn two_tiers(seed: u64, near: usize, far: usize, distance: Duration) -> World {
    let fallback = Node { datacenter: 1, rack: 0, round_trip: distance };
    World::new(seed, Protocol::Alternator, near, Duration::from_micros(500))
        .with(|world| world.nodes.extend(vec![fallback; far]))
        .with(|world| world.settings.scope = vec![Area::Datacenter(0), Area::Datacenter(1)])
}

#[test]
fn a_distant_fallback_serves_while_the_near_datacenter_fails() {
    let worlds = [(1, 80, 100.0), (2, 80, 400.0), (3, 40, 20.0)].map(|(seed, distance, rate)| {
        two_tiers(seed, 3, 3, ms(distance))
            .load(Load::steady(Kind::Read, rate, secs(1)..secs(10)))
            .fault(ERRORS, 0..3, secs(2)..secs(60))
    });
    check(worlds, |run| {
        let ejection = run.trace.ejections().find(|change| change.node >= 3);
        require(ejection.is_none(), || format!("the fallback was ejected: {ejection:?}"))?;
        let late = failures(run).filter(|&id| run.calls[id].at >= secs(3));
        none(late, "failed over a second into the fault")?;
        at_most(run.calls.len() / 50, failures(run), "failed")
    });
}

#[test]
fn a_tier_with_more_nodes_than_a_read_has_attempts_is_soon_left() {
    let worlds = (0..24).map(|seed| {
        let (near, rate) = ([4, 7, 10][seed as usize % 3], [70.0, 2500.0][seed as usize % 2]);
        two_tiers(seed, near, 6, ms(2))
            .with(|world| world.slots = 32)
            .load(Load::steady(Kind::Read, rate, secs(1)..secs(1) + secs(1500).div_f64(rate)))
            .fault(ERRORS, 0..near, secs(1) + secs(1000).div_f64(rate)..secs(60))
    });
    check(worlds, reads_survive_known_faults);
}

#[test]
fn retries_leave_a_failing_tier_before_it_is_ejected() {
    let worlds = (0..12).map(|seed| {
        let (near, fault) = ([4, 7, 10][seed as usize % 3], [ERRORS, SHED][seed as usize % 2]);
        two_tiers(seed, near, 6, ms(2))
            .with(|world| (world.slots, world.service) = (64, ms(15)))
            .load(Load::steady(Kind::Read, 2000.0, secs(1)..ms(1600)))
            .fault(fault, 0..near, ms(1400)..secs(60))
    });
    check(worlds, none_fails);
}

#[test]
fn a_quiet_client_returns_to_its_only_near_node_with_three_reads() {
    let worlds =
        (1..4).map(|seed| {
            two_tiers(seed, 1, 12, ms(20))
                .load(Load::steady(Kind::Read, 2.0, secs(1)..secs(40)))
                .fault(ERRORS, [0], secs(2)..secs(15))
        });
    check(worlds, |run| {
        // The longest ejection is over by then.
        let later = run.ids().filter(|&id| run.calls[id].at > secs(21));
        let strays = later.filter(|&id| run.trace.attempts_of(id).any(|it| it.node > 0));
        at_most(2, strays, "went to the fallback")?;
        none_fails(run)
    });
}
