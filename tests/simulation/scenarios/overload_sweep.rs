//! Overloads of drawn fleets, by how steep they are. `docs/simulation.md` has the results.

use std::time::Duration;

use super::overload::{ADAPTATION, GOODPUT, OVERLOAD, goodput, overloaded, recovers};
use crate::run::Run;
use crate::world::{Dice, Kind, Protocol, Strategy, World, ms, secs};

const WORLDS: u64 = 40;
const MULTIPLES: [f64; 5] = [1.5, 3.0, 4.0, 6.0, 10.0];
const PER_CALL: [Strategy; 3] =
    [Strategy::RoundRobin, Strategy::LeastLoaded, Strategy::LeastLatency];
const RINGS: [Strategy; 3] = [Strategy::Ring, Strategy::BoundedRing, Strategy::CacheAware];

fn draw(seed: u64, strategies: [Strategy; 3], clients: usize, times: f64) -> World {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let protocol = dice.pick(&[Protocol::Alternator, Protocol::Http, Protocol::Http2]);
    let (nodes, slots) = (dice.pick(&[1, 2, 3, 6, 12]), dice.pick(&[1, 2, 4, 8]));
    let round_trip = dice.pick(&[Duration::from_micros(200), ms(4), ms(20), ms(70)]);
    let service = secs((nodes * slots) as u64) / dice.pick(&[100, 300, 1000]);
    let world = World::new(seed, protocol, nodes, round_trip).with(|world| {
        (world.clients, world.slots, world.service) = (clients, slots, service.min(ms(200)));
        world.spread = dice.pick(&[0.2, 0.5, 0.8]);
        world.settings.strategy = dice.pick(&strategies);
    });
    overloaded(world, dice.pick(&[Kind::Read, Kind::Put]), times)
}

/// Two seconds are judged at a time, since 100 answers a second vary by a tenth.
fn holds(run: &Run) -> bool {
    let mut starts = ((OVERLOAD.start + ADAPTATION).as_secs()..OVERLOAD.end.as_secs()).step_by(2);
    starts.all(|at| goodput(run, secs(at)..secs(at + 2)) >= GOODPUT) && recovers(run).is_ok()
}

#[test]
#[ignore = "takes minutes"]
fn goodput_holds_in_drawn_overloads() {
    println!("Worlds of {WORLDS} that miss the target, at {MULTIPLES:?} times the capacity:");
    let mut misses = 0;
    for (strategies, clients) in [(PER_CALL, 1), (RINGS, 1), (PER_CALL, 3)] {
        let counts = MULTIPLES.map(|times| {
            let worlds = (0..WORLDS).map(|seed| draw(seed, strategies, clients, times));
            worlds.filter(|world| !holds(&Run::of_library(world))).count()
        });
        println!("{strategies:?}, {clients} clients: {counts:?}");
        // The target is for a client that all load comes through.
        misses += if clients == 1 { counts.iter().sum() } else { 0 };
    }
    assert_eq!(misses, 0, "worlds with one client miss the target");
}
