//! Several times the work that the nodes can do, from callers with a deadline of a second.

use std::ops::Range;

use super::{check, failures, failures_after, near_and_far, none_is_slower_than};
use crate::invariants::restraint::ejects_nothing;
use crate::run::Run;
use crate::verdict::{Verdict, at_most, none, require};
use crate::world::{FaultKind, Kind, Load, Paused, Protocol, Strategy, Time, World, ms, secs};

pub(super) const OVERLOAD: Range<Time> = secs(3)..secs(11);
/// How long the client has to adapt, when the overload begins and when it ends.
pub(super) const ADAPTATION: Time = secs(2);
pub(super) const GOODPUT: f64 = 0.8;

#[test]
fn goodput_holds_with_a_limit_in_flight() {
    check(worlds().map(|world| world.with(|it| it.settings.max_in_flight = Some(60))), judge);
}

#[test]
fn goodput_holds_with_default_settings() {
    check(worlds(), judge);
}

#[test]
fn goodput_holds_where_answers_are_few() {
    let fleets = |times| slow_fleets().map(move |world| overloaded(world, Kind::Read, times));
    check([1.5, 3.0, 4.0].into_iter().flat_map(fleets), judge);
}

#[test]
fn goodput_holds_where_keys_are_tied_to_nodes() {
    let on_rings = [Strategy::Ring, Strategy::BoundedRing, Strategy::CacheAware].map(|strategy| {
        let world = World::new(7, Protocol::Http2, 3, ms(4));
        world.with(|world| world.settings.strategy = strategy)
    });
    let by_affinity =
        World::new(7, Protocol::Alternator, 3, ms(4)).with(|world| world.settings.affinity = true);
    let worlds = on_rings.into_iter().chain([by_affinity]).flat_map(|world| {
        let world = world.with(|world| (world.slots, world.service) = (2, ms(20)));
        [1.5, 4.0].map(|times| overloaded(world.clone(), Kind::Put, times))
    });
    check(worlds, judge);
}

#[test]
fn no_node_is_ejected_for_the_queue_that_an_overload_gives_it() {
    let world = World::new(34, Protocol::Alternator, 2, ms(70))
        .with(|world| (world.slots, world.service, world.spread) = (4, ms(80), 0.8));
    let worlds = [3.0, 6.0].map(|times| overloaded(world.clone(), Kind::Read, times));
    check(worlds, ejects_nothing);
}

#[test]
fn goodput_returns_for_callers_who_only_cancel() {
    let worlds = worlds().map(|mut world| {
        for load in &mut world.loads {
            load.manner.patience = load.manner.deadline.take();
        }
        world
    });
    // The first cancellation comes when the nodes already have three seconds of work queued.
    check(worlds, |run| keeps_goodput(run, secs(9)).and(recovers(run)));
}

#[test]
fn goodput_returns_once_the_backlog_of_a_steep_overload_has_cleared() {
    let worlds = slow_fleets().map(|world| overloaded(world, Kind::Read, 10.0));
    check(worlds, |run| keeps_goodput(run, secs(8)).and(recovers(run)));
}

#[test]
fn the_limit_stays_when_overloaded_nodes_lose_most_of_their_capacity() {
    let shapes = [(2, ms(12)), (8, ms(40)), (1, ms(5)), (2, ms(80)), (4, ms(80)), (8, ms(80))];
    let worlds = shapes.map(|(slots, service)| {
        let world = World::new(1, Protocol::Http2, 6, ms(2))
            .with(|world| (world.slots, world.service, world.spread) = (slots, service, 0.5));
        overloaded(world, Kind::Read, 2.0).fault(
            FaultKind::Crawl { factor: 4.0 },
            0..6,
            secs(6)..OVERLOAD.end,
        )
    });
    check(worlds, |run| uses_capacity_left(run, 4.0, secs(6) + ADAPTATION..OVERLOAD.end));
}

#[test]
fn calls_that_were_on_the_network_do_not_count_as_room_at_distant_nodes_that_slow_down() {
    let world = World::new(1, Protocol::Http2, 6, ms(70))
        .with(|world| (world.slots, world.service) = (8, ms(10)))
        .load(Load::steady(Kind::Put, 2400.0, secs(1)..secs(11)).deadline(secs(1)))
        .fault(FaultKind::Crawl { factor: 20.0 }, 0..6, secs(3)..secs(12));
    check([world], |run| uses_capacity_left(run, 20.0, secs(8)..secs(11)));
}

#[test]
fn calls_beyond_the_limit_do_not_keep_up_the_backlog_of_nodes_that_have_slowed() {
    const FACTOR: f64 = 8.0;
    let worlds = [(1, ms(20)), (2, ms(30)), (1, ms(10))].map(|(slots, service)| {
        let world = World::new(1, Protocol::Http2, 6, ms(2))
            .with(|world| (world.slots, world.service) = (slots, service));
        let load = Load::steady(Kind::Put, 2.0 * capacity(&world), OVERLOAD.end..secs(14));
        let world = overloaded(world, Kind::Put, 2.0).load(load.deadline(secs(1)));
        world.fault(FaultKind::Crawl { factor: FACTOR }, 0..6, secs(6)..secs(17))
    });
    check(worlds, |run| uses_capacity_left(run, FACTOR, secs(10)..secs(14)));
}

#[test]
fn clients_that_share_the_nodes_do_not_raise_each_others_limits() {
    let worlds = [Protocol::Alternator, Protocol::Http2].map(|protocol| {
        let world = World::new(1, protocol, 3, ms(4))
            .with(|world| (world.clients, world.slots, world.service) = (3, 8, ms(24)));
        overloaded(world, Kind::Put, 3.0)
    });
    check(worlds, judge);
}

#[test]
fn callers_with_short_and_default_deadlines_share_the_goodput() {
    let worlds = [secs(3), secs(15)].map(|long| with_second_load(1.5, long));
    check(worlds, |run| {
        let ended_then = |&id: &usize| (secs(7)..secs(12)).contains(&run.trace.calls[id].ended);
        let good = run.ids().filter(ended_then).filter(|&id| run.trace.succeeded(id));
        let (short, long): (Vec<_>, Vec<_>) =
            good.partition(|&id| run.calls[id].deadline() == secs(1));
        let (short, long) = (short.len(), long.len());
        require(short.min(long) > (short + long) / 3, || {
            format!("{short} calls with the short deadline succeeded, and {long} with the long one")
        })
    });
}

#[test]
fn a_very_patient_caller_has_its_turn() {
    check([with_second_load(0.05, secs(3600))], |run| none_is_slower_than(run, secs(5)));
}

#[test]
fn lost_writes_do_not_hold_the_limit_until_their_deadlines() {
    let worlds = worlds().map(|mut world| {
        // Only the default deadline is left once the limit has been set.
        world.loads[1].during.end = secs(5);
        let (patient, nodes) = (secs(5)..OVERLOAD.end, 0..world.nodes.len());
        let writes = Load::steady(Kind::Add, 1.5 * capacity(&world), patient);
        world.load(writes).fault(FaultKind::Lose { share: 1.0 }, nodes, ms(5500)..secs(6))
    });
    check(worlds, |run| keeps_goodput(run, secs(6) + ADAPTATION));
}

#[test]
fn lost_writes_at_most_owners_do_not_hold_up_a_light_load() {
    let worlds = [6, 12].into_iter().flat_map(|nodes| near_and_far(Protocol::Http, nodes));
    let worlds = worlds.map(|world| {
        let world = world
            .with(|world| (world.slots, world.service) = (1, ms(20)))
            .with(|world| world.settings.strategy = Strategy::Ring);
        let (capacity, losing) = (capacity(&world), 0..2 * world.nodes.len() / 3);
        let load = |times, during| Load::steady(Kind::Add, times * capacity, during);
        world
            .load(load(0.5, secs(1)..secs(3)).deadline(secs(1)))
            .load(load(3.0, secs(3)..secs(5)).deadline(secs(1)))
            .load(load(0.5, secs(5)..secs(7)))
            .load(load(0.3, secs(7)..secs(15)).deadline(ms(400)))
            .fault(FaultKind::Lose { share: 1.0 }, losing, secs(5)..secs(7))
    });
    check(worlds, |run| at_most(5, failures_after(run, secs(9)), "failed after the fault"));
}

#[test]
fn answers_that_waited_out_a_pause_do_not_make_a_hang_look_like_overload() {
    let worlds = near_and_far(Protocol::Alternator, 3).map(|world| {
        world
            .with(|world| world.service = ms(10))
            .load(Load::steady(Kind::Put, 300.0, secs(1)..secs(6)).deadline(ms(400)))
            .pause(Paused::Process, secs(2)..secs(3))
            .fault(FaultKind::Hang, 0..3, ms(2900)..secs(4))
    });
    check(worlds, |run| {
        let was_held_back = |&id: &usize| run.trace.calls[id].attempts.is_empty();
        none(failures_after(run, secs(3)).filter(was_held_back), "were never sent")
    });
}

/// One and a half times the capacity with a deadline of a second, and `times` it with another.
fn with_second_load(times: f64, deadline: Time) -> World {
    let world = World::new(1, Protocol::Alternator, 3, ms(1))
        .with(|world| (world.slots, world.service) = (4, ms(50)))
        .with(|world| world.settings.max_in_flight = Some(24));
    let capacity = capacity(&world);
    let load = |times| Load::steady(Kind::Read, times * capacity, secs(1)..secs(12));
    world.load(load(1.5).deadline(secs(1))).load(load(times).deadline(deadline))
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
        overloaded(world, kind, 3.0)
    })
}

/// Fleets that serve 100 reads a second, so that few answers tell of a queue.
fn slow_fleets() -> impl Iterator<Item = World> {
    let shapes = [(3, 1, ms(70)), (6, 1, ms(70)), (4, 2, ms(1)), (3, 4, ms(1)), (1, 8, ms(20))];
    let protocols = [Protocol::Alternator, Protocol::Http, Protocol::Http2].into_iter().cycle();
    (1..).zip(shapes).zip(protocols).map(|((seed, (nodes, slots, round_trip)), protocol)| {
        World::new(seed, protocol, nodes, round_trip)
            .with(|world| (world.slots, world.service) = (slots, ms(10) * (nodes * slots) as u32))
    })
}

/// Half of the capacity, `times` the capacity during the overload, and then half again.
pub(super) fn overloaded(world: World, kind: Kind, times: f64) -> World {
    let capacity = capacity(&world);
    let load = |times, during| Load::steady(kind, times * capacity, during).deadline(secs(1));
    world
        .load(load(0.5, secs(1)..OVERLOAD.start))
        .load(load(times, OVERLOAD))
        .load(load(0.5, OVERLOAD.end..OVERLOAD.end + 3 * ADAPTATION))
}

/// In calls a second.
pub(super) fn capacity(world: &World) -> f64 {
    (world.nodes.len() * world.slots) as f64 / world.service.as_secs_f64()
}

/// The calls that succeeded `during` that time, as a share of the capacity.
pub(super) fn goodput(run: &Run, during: Range<Time>) -> f64 {
    let ended_then = |&id: &usize| during.contains(&run.trace.calls[id].ended);
    let good = run.ids().filter(ended_then).filter(|&id| run.trace.succeeded(id)).count();
    good as f64 / (capacity(&run.world) * (during.end - during.start).as_secs_f64())
}

fn keeps_goodput(run: &Run, from: Time) -> Verdict {
    for second in from.as_secs()..OVERLOAD.end.as_secs() {
        let share = goodput(run, secs(second)..secs(second + 1));
        require(share >= GOODPUT, || {
            format!("goodput was {:.0}% of capacity in second {second}", 100.0 * share)
        })?;
    }
    Ok(())
}

/// For nodes that have become slower by `factor`.
fn uses_capacity_left(run: &Run, factor: f64, during: Range<Time>) -> Verdict {
    let share = factor * goodput(run, during);
    require(share >= GOODPUT, || format!("goodput was {share:.2} of the capacity left"))
}

fn judge(run: &Run) -> Verdict {
    keeps_goodput(run, OVERLOAD.start + ADAPTATION).and(recovers(run))
}

pub(super) fn recovers(run: &Run) -> Verdict {
    let is_later = |&id: &usize| run.calls[id].at >= OVERLOAD.end + ADAPTATION;
    let allowed = run.ids().filter(is_later).count() / 100;
    at_most(allowed, failures(run).filter(is_later), "failed after the overload")
}
