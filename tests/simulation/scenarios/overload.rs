//! Three times the work that the nodes can do, from callers with a deadline of a second.

use std::ops::Range;

use super::{check, failures};
use crate::run::Run;
use crate::verdict::{Verdict, at_most, require};
use crate::world::{Kind, Load, Protocol, Time, World, ms, secs};

const OVERLOAD: Range<Time> = secs(3)..secs(11);
/// How long the client has to adapt, when the overload begins and when it ends.
const ADAPTATION: Time = secs(2);
const GOODPUT: f64 = 0.8;

#[test]
fn goodput_holds_with_a_limit_in_flight() {
    check(worlds().map(|world| world.with(|it| it.settings.max_in_flight = Some(60))), judge);
}

#[test]
fn goodput_holds_with_default_settings() {
    check(worlds(), judge);
}

fn worlds() -> impl Iterator<Item = World> {
    // Nodes, slots, service time and round trip. Sixty requests in flight can keep each busy.
    let shapes = [
        (Protocol::Alternator, Kind::Read, 3, 4, ms(50), ms(1)),
        (Protocol::Alternator, Kind::Put, 3, 1, ms(10), ms(20)),
        (Protocol::Alternator, Kind::Read, 12, 2, ms(100), ms(4)),
        (Protocol::Http, Kind::Read, 1, 2, ms(5), ms(1)),
        (Protocol::Http, Kind::Add, 6, 4, ms(200), ms(1)),
    ];
    (1..).zip(shapes).map(|(seed, (protocol, kind, nodes, slots, service, round_trip))| {
        let world = World::new(seed, protocol, nodes, round_trip)
            .with(|world| (world.slots, world.service) = (slots, service));
        let capacity = capacity(&world);
        let load = |times, during| Load::steady(kind, times * capacity, during).deadline(secs(1));
        world
            .load(load(0.5, secs(1)..OVERLOAD.start))
            .load(load(3.0, OVERLOAD))
            .load(load(0.5, OVERLOAD.end..OVERLOAD.end + 3 * ADAPTATION))
    })
}

/// In calls a second.
fn capacity(world: &World) -> f64 {
    (world.nodes.len() * world.slots) as f64 / world.service.as_secs_f64()
}

fn judge(run: &Run) -> Verdict {
    for second in (OVERLOAD.start + ADAPTATION).as_secs()..OVERLOAD.end.as_secs() {
        let ended_then = |&id: &usize| run.trace.calls[id].ended.as_secs() == second;
        let good = run.ids().filter(ended_then).filter(|&id| run.trace.succeeded(id)).count();
        let share = good as f64 / capacity(&run.world);
        require(share >= GOODPUT, || {
            format!("goodput was {:.0}% of capacity in second {second}", 100.0 * share)
        })?;
    }
    let is_later = |&id: &usize| run.calls[id].at >= OVERLOAD.end + ADAPTATION;
    let allowed = run.ids().filter(is_later).count() / 100;
    at_most(allowed, failures(run).filter(is_later), "failed after the overload")
}
