//! Every node becomes slower, and none has a queue. That looks like the start of an overload.

use std::ops::Range;

use super::{check, failures_after};
use crate::invariants::baseline::does_no_harm;
use crate::run::Run;
use crate::verdict::at_most;
use crate::world::{Dice, FaultKind, Kind, Load, Protocol, Time, World, ms, secs};

const SLOWDOWN: Range<Time> = secs(3)..secs(13);
/// A quiet client has few answers to judge by, and takes about six seconds to lift its limit.
const ADAPTATION: Time = secs(7);
/// The limit was tuned on the seeds below these.
const SEEDS: Range<u64> = 300..600;

/// Calls take a thirtieth of their deadline on average, and then `share` of it.
fn slowed(world: World, kind: Kind, rate: f64, deadline: Time, share: f64) -> World {
    let nodes = 0..world.nodes.len();
    world
        .with(|world| (world.slots, world.service) = (2000, deadline / 30))
        .load(Load::steady(kind, rate, secs(1)..SLOWDOWN.end).deadline(deadline))
        .fault(FaultKind::Crawl { factor: 30.0 * share }, nodes, SLOWDOWN)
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
        slowed(world, Kind::Read, rate, deadline, share)
    });
    check(worlds, |run| {
        let later = SLOWDOWN.start + ADAPTATION;
        let calls = run.calls.iter().filter(|call| call.at > later).count();
        let unavoidable = failures_after(&Run::of_baseline(&run.world), later).count();
        at_most(unavoidable + calls / 20, failures_after(run, later), "failed")
    });
}

fn draw(seed: u64) -> World {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let protocol = dice.pick(&[Protocol::Alternator, Protocol::Http, Protocol::Http2]);
    let world = World::new(seed, protocol, dice.pick(&[3, 6, 12]), dice.pick(&[ms(1), ms(20)]))
        .with(|world| world.spread = dice.pick(&[0.2, 0.5, 0.8]));
    let (kind, rate) = (dice.pick(&[Kind::Read, Kind::Put]), dice.pick(&[20.0, 100.0, 500.0]));
    let deadline = dice.pick(&[ms(250), ms(500), secs(1)]);
    slowed(world, kind, rate, deadline, dice.pick(&[0.2, 0.3, 0.4, 0.5, 0.6]))
}

#[test]
#[ignore = "`docs/simulation.md` has the results"]
fn no_harm_is_done_in_drawn_slowdowns() {
    let (mut misses, mut calls, mut ours, mut theirs) = (0, 0, 0, 0);
    for world in SEEDS.map(draw) {
        let run = Run::of_library(&world);
        misses += usize::from(does_no_harm(&run).is_err());
        calls += run.calls.iter().filter(|call| call.at > SLOWDOWN.start).count();
        ours += failures_after(&run, SLOWDOWN.start).count();
        theirs += failures_after(&Run::of_baseline(&world), SLOWDOWN.start).count();
    }
    println!("Of {calls} calls, {ours} failed, against {theirs} for round-robin");
    assert_eq!(misses, 0, "of seeds {SEEDS:?}, these many are worse than round-robin");
}
