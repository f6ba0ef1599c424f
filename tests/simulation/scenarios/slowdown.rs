//! Every node becomes slower, and none has a queue. That looks like the start of an overload.

use std::ops::Range;

use super::{check, failures_after};
use crate::invariants::baseline::{does_no_harm, is_no_worse};
use crate::run::Run;
use crate::verdict::at_most;
use crate::world::{Dice, FaultKind, Kind, Load, Protocol, Time, World, ms, secs};

const SLOWDOWN: Range<Time> = secs(3)..secs(13);
/// A quiet client has few answers to judge by, and takes about six seconds to lift its limit.
const ADAPTATION: Time = secs(7);
/// The limit was tuned on the seeds below these.
const SEEDS: Range<u64> = 900..1200;

/// Calls take a thirtieth of their deadline on average. That grows evenly to `share` of it during
/// `onset`.
fn slowed(world: World, kind: Kind, rate: f64, deadline: Time, share: f64, onset: Time) -> World {
    const STEPS: u32 = 20;
    let world = world
        .with(|world| (world.slots, world.service) = (2000, deadline / 30))
        .load(Load::steady(kind, rate, secs(1)..SLOWDOWN.end).deadline(deadline));
    let (nodes, steps) = (0..world.nodes.len(), if onset.is_zero() { 1 } else { STEPS });
    let start_of = |step| SLOWDOWN.start + onset * step / steps;
    (1..=steps).fold(world, |world, step| {
        let factor = 1.0 + (30.0 * share - 1.0) * f64::from(step) / f64::from(steps);
        let end = if step == steps { SLOWDOWN.end } else { start_of(step) };
        world.fault(FaultKind::Crawl { factor }, nodes.clone(), start_of(step - 1)..end)
    })
}

#[test]
fn no_harm_is_done_when_work_slows_to_two_fifths_of_the_deadline() {
    let shapes = [(500.0, 0.2), (100.0, 0.5), (500.0, 0.8)];
    let worlds = [ms(0), ms(500), secs(3)].into_iter().flat_map(|onset| {
        shapes.map(|(rate, spread)| {
            let world = World::new(1, Protocol::Http2, 6, ms(2)).with(|it| it.spread = spread);
            slowed(world, Kind::Read, rate, ms(500), 0.4, onset)
        })
    });
    check(worlds, does_no_harm);
}

#[test]
fn no_limit_is_set_for_work_that_steadily_takes_most_of_the_deadline() {
    let worlds = [20.0, 35.0, 100.0].map(|rate| {
        slowed(World::new(1, Protocol::Http, 5, ms(4)), Kind::Put, rate, ms(800), 0.8, Time::ZERO)
    });
    check(worlds, does_no_harm);
}

#[test]
fn second_copies_do_not_overload_a_small_fleet_that_slows_down() {
    let worlds = (0..4).map(|seed| {
        let world = World::new(seed, Protocol::Http, 5, ms(4)).with(|world| world.spread = 0.5);
        slowed(world, Kind::Read, 28.0, ms(800), 1.0, Time::ZERO).with(|world| world.slots = 8)
    });
    check(worlds, |run| {
        let first_second = SLOWDOWN.start..SLOWDOWN.start + secs(1);
        let is_copied = |id| run.trace.attempts_of(id).skip(1).map(move |copy| (id, copy.sent));
        let copies = run.ids().flat_map(is_copied).filter(|(_, at)| first_second.contains(at));
        // The savings, and a second's earnings.
        at_most(30, copies.map(|(id, _)| id), "were copied")?;
        does_no_harm(run)
    });
}

#[test]
fn a_limit_is_not_tightened_while_nodes_answer_more_as_it_grows() {
    check([601, 800, 887].map(|seed| draw(seed, ms(500))), does_no_harm);
}

#[test]
fn a_limit_that_makes_no_call_quicker_is_lifted() {
    // The rate, the deadline, the spread of the service time, and its mean's share of the deadline.
    let shapes = [
        (1000.0, ms(300), 0.8, 0.5),
        (1000.0, secs(1), 0.8, 0.65),
        (100.0, secs(1), 0.8, 0.65),
        (30.0, secs(1), 0.2, 0.35),
        (30.0, ms(300), 0.2, 0.5),
    ];
    let worlds = shapes.map(|(rate, deadline, spread, share)| {
        let world = World::new(1, Protocol::Http2, 6, ms(2)).with(|world| world.spread = spread);
        slowed(world, Kind::Read, rate, deadline, share, Time::ZERO)
    });
    check(worlds, |run| {
        let later = SLOWDOWN.start + ADAPTATION;
        let calls = run.calls.iter().filter(|call| call.at > later).count();
        let unavoidable = failures_after(&Run::of_baseline(&run.world), later).count();
        at_most(unavoidable + calls / 20, failures_after(run, later), "failed")
    });
}

fn draw(seed: u64, onset: Time) -> World {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let protocol = dice.pick(&[Protocol::Alternator, Protocol::Http, Protocol::Http2]);
    let world = World::new(seed, protocol, dice.pick(&[3, 6, 12]), dice.pick(&[ms(1), ms(20)]))
        .with(|world| world.spread = dice.pick(&[0.2, 0.5, 0.8]));
    let (kind, rate) = (dice.pick(&[Kind::Read, Kind::Put]), dice.pick(&[20.0, 100.0, 500.0]));
    let deadline = dice.pick(&[ms(250), ms(500), secs(1)]);
    slowed(world, kind, rate, deadline, dice.pick(&[0.2, 0.3, 0.4, 0.5, 0.6]), onset)
}

#[test]
#[ignore = "`docs/simulation.md` has the results"]
fn no_harm_is_done_in_drawn_slowdowns() {
    let misses = [ms(0), ms(500), secs(3)].map(|onset| {
        let (mut misses, mut calls, mut ours, mut theirs) = (0, 0, 0, 0);
        for world in SEEDS.map(|seed| draw(seed, onset)) {
            let (run, baseline) = (Run::of_library(&world), Run::of_baseline(&world));
            misses += usize::from(is_no_worse(&run, &baseline).is_err());
            calls += run.calls.iter().filter(|call| call.at > SLOWDOWN.start).count();
            ours += failures_after(&run, SLOWDOWN.start).count();
            theirs += failures_after(&baseline, SLOWDOWN.start).count();
        }
        println!(
            "Onset of {onset:?}: of {calls} calls, {ours} failed, against {theirs} for \
             round-robin. {misses} worlds are worse than round-robin."
        );
        misses
    });
    assert_eq!(misses, [0; 3], "of seeds {SEEDS:?}, these many are worse than round-robin");
}
