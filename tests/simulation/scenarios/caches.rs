//! The cache-aware ring, where a node's queue is too long to tell from a hang.

use std::ops::Range;

use super::{check, none_fails};
use crate::invariants::recovery::recovers;
use crate::invariants::restraint::ejects_nothing;
use crate::run::Run;
use crate::verdict::require;
use crate::world::{FaultKind, Kind, Load, Protocol, Strategy, Time, World, draw, ms, secs};

/// The first node's attempts, in percent of an even share.
fn load(run: &Run, during: Range<Time>) -> usize {
    let attempts = run.trace.attempts.iter().filter(|it| during.contains(&it.sent));
    let calls = run.calls.iter().filter(|call| during.contains(&call.at)).count();
    100 * run.world.nodes.len() * attempts.filter(|it| it.node == 0).count() / calls
}

#[test]
fn clients_that_seldom_send_relieve_a_saturated_node_without_flapping() {
    let worlds = [(Protocol::Http, 11.0), (Protocol::Http2, 14.0)].map(|(protocol, factor)| {
        World::new(1, protocol, 6, ms(1))
            .with(|world| (world.clients, world.slots, world.service) = (20, 2, ms(8)))
            .with(|world| world.settings.strategy = Strategy::CacheAware)
            .load(Load::fan_outs(100, ms(500), secs(1)..secs(71)))
            .fault(FaultKind::Crawl { factor }, [0], secs(11)..secs(100))
    });
    check(worlds, |run| {
        // Each client sends once in ten seconds.
        let loads = [11, 21, 31, 41, 51, 61].map(|at| load(run, secs(at)..secs(at + 10)));
        let stay_moved = loads.is_sorted_by(|before, after| *after <= before + 10);
        require(stay_moved && (15..70).contains(&loads[5]), || format!("its load was {loads:?}"))?;
        ejects_nothing(run)?;
        none_fails(run)
    });
}

#[test]
fn a_node_that_passes_probes_and_loses_every_request_is_left_until_it_recovers() {
    let world = World::new(1, Protocol::Http, 6, ms(1))
        .with(|world| world.settings.strategy = Strategy::CacheAware)
        .load(Load::steady(Kind::Read, 100.0, secs(1)..secs(220)))
        .fault(FaultKind::Lose { share: 1.0 }, [0], secs(2)..secs(25));
    check([world], |run| {
        let loads = [15, 35, 210].map(|at| load(run, secs(at)..secs(at + 10)));
        let [during, soon, later] = loads;
        require(during <= 5 && soon >= 25 && later >= 75, || format!("its load was {loads:?}"))?;
        none_fails(run)
    });
}

#[test]
fn writes_that_were_lost_long_ago_move_no_keys_when_they_time_out() {
    let worlds = [Protocol::Http, Protocol::Http2].map(|protocol| {
        World::new(1, protocol, 6, ms(1))
            .with(|world| world.settings.strategy = Strategy::CacheAware)
            .load(Load::steady(Kind::Add, 600.0, secs(1)..secs(3)))
            .load(Load::steady(Kind::Read, 60.0, secs(3)..secs(40)))
            .fault(FaultKind::Lose { share: 0.5 }, [0], secs(2)..secs(3))
    });
    check(worlds, |run| {
        let later = load(run, secs(20)..secs(40));
        require(later >= 75, || format!("its load was {later}"))
    });
}

#[test]
fn a_passing_fault_does_not_leave_a_node_with_few_of_its_keys() {
    check([645, 1716, 59420, 67476, 90547, 94800].map(draw), recovers);
}
