//! Overloads of drawn fleets, by how steep they are. `docs/simulation.md` has the results.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::overload::{ADAPTATION, GOODPUT, OVERLOAD, capacity, goodput, overloaded, recovers};
use crate::run::Run;
use crate::world::{Dice, FaultKind, Kind, Load, Protocol, Strategy, Time, World, ms, secs};

/// The limit was tuned on the seeds below these.
const SEEDS: Range<u64> = 40..80;
const MULTIPLES: [f64; 5] = [1.5, 3.0, 4.0, 6.0, 10.0];
const PER_CALL: [Strategy; 3] =
    [Strategy::RoundRobin, Strategy::LeastLoaded, Strategy::LeastLatency];
const RINGS: [Strategy; 3] = [Strategy::Ring, Strategy::BoundedRing, Strategy::CacheAware];

#[derive(Clone, Copy, Debug)]
enum Cause {
    /// The load rises from this share of the capacity.
    LoadRisesFrom(f64),
    /// The load stays as it is, and every node slows down.
    NodesSlow,
}

const ROWS: [(Cause, [Strategy; 3], usize); 5] = [
    (Cause::LoadRisesFrom(0.5), PER_CALL, 1),
    (Cause::LoadRisesFrom(0.5), RINGS, 1),
    (Cause::LoadRisesFrom(0.85), PER_CALL, 1),
    (Cause::NodesSlow, PER_CALL, 1),
    (Cause::LoadRisesFrom(0.5), PER_CALL, 3),
];

fn draw(seed: u64, cause: Cause, strategies: [Strategy; 3], clients: usize, times: f64) -> World {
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
    let (kind, capacity) = (dice.pick(&[Kind::Read, Kind::Put]), capacity(&world));
    let Cause::LoadRisesFrom(share) = cause else {
        // The world's service time is that of the overload, so the nodes are quicker around it.
        let end = OVERLOAD.end + 3 * ADAPTATION;
        let quick = FaultKind::Crawl { factor: 0.5 / times };
        return world
            .load(Load::steady(kind, times * capacity, secs(1)..end).deadline(secs(1)))
            .fault(quick, 0..nodes, Time::ZERO..OVERLOAD.start)
            .fault(quick, 0..nodes, OVERLOAD.end..end + secs(1));
    };
    let mut world = overloaded(world, kind, times);
    world.loads[0] =
        Load::steady(kind, share * capacity, secs(1)..OVERLOAD.start).deadline(secs(1));
    world
}

/// Two seconds are judged at a time, since 100 answers a second vary by a tenth.
fn holds(run: &Run) -> bool {
    let mut starts = ((OVERLOAD.start + ADAPTATION).as_secs()..OVERLOAD.end.as_secs()).step_by(2);
    starts.all(|at| goodput(run, secs(at)..secs(at + 2)) >= GOODPUT) && recovers(run).is_ok()
}

#[test]
#[ignore = "takes minutes"]
fn goodput_holds_in_drawn_overloads() {
    println!(
        "Of seeds {SEEDS:?}, the worlds that miss the target at {MULTIPLES:?} times the capacity:"
    );
    let mut misses = 0;
    for (cause, strategies, clients) in ROWS {
        let count = |times| {
            let worlds = SEEDS.map(|seed| draw(seed, cause, strategies, clients, times));
            worlds.filter(|world| !holds(&Run::of_library(world))).count()
        };
        let counts = thread::scope(|scope| {
            MULTIPLES.map(|times| scope.spawn(move || count(times))).map(|it| it.join().unwrap())
        });
        println!("{cause:?}, {strategies:?}, {clients} clients: {counts:?}");
        // The target is for a client that all load comes through.
        misses += if clients == 1 { counts.iter().sum() } else { 0 };
    }
    assert_eq!(misses, 0, "worlds with one client miss the target");
}
