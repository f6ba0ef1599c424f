//! Callers' p99 under each way of choosing nodes, ours beside the peers'.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::clients::{LeastRequests, Library, PeakEwma, RoundRobin};
use crate::run::Run;
use crate::world::{FaultKind, Kind, Load, Protocol, Strategy, Time, World, ms, secs};

const NODES: usize = 10;
const UTILISATION: f64 = 0.8;
const LOAD: Range<Time> = secs(1)..secs(26);
/// Calls before this are the clients' time to learn.
const WARM: Time = secs(6);
const SEEDS: Range<u64> = 4..12;
const MOST_EXTRA_REQUESTS: f64 = 0.05;

type Change = fn(World) -> World;
type Contender = fn(&World) -> Run;

const KINDS: [(&str, Change); 5] = [
    ("Even nodes", |world| world),
    ("Uneven speed", uneven_speed),
    ("Uneven distance", uneven_distance),
    ("Pauses", pauses),
    ("All three", |world| pauses(uneven_distance(uneven_speed(world)))),
];

/// The strategy that is judged comes first, and the peers last.
const CONTENDERS: [(&str, Contender); 5] = [
    ("`LeastLatency`", |world| ours(world, Strategy::LeastLatency)),
    ("Our default", |world| ours(world, Strategy::RoundRobin)),
    ("Round-robin", Run::of::<RoundRobin>),
    ("Least requests", Run::of::<LeastRequests>),
    ("tower", Run::of::<PeakEwma>),
];
const PEERS: Range<usize> = 2..5;

#[test]
#[ignore = "takes minutes; docs/performance.md has the command"]
fn least_latency_is_no_worse_than_the_best_peer() {
    let names = CONTENDERS.map(|(name, _)| name).join(" | ");
    println!("| World | Clients | {names} | Extra requests |\n|{}", "---|".repeat(8));
    let mut misses = Vec::new();
    for (kind, change) in KINDS {
        for clients in [1, 20] {
            let worlds: Vec<_> = SEEDS.map(|seed| world(seed, clients, change)).collect();
            let results = thread::scope(|scope| {
                let worlds = &worlds;
                let threads = CONTENDERS.map(|(_, it)| scope.spawn(move || measure(worlds, it)));
                threads.map(|thread| thread.join().unwrap())
            });
            let cells = results.map(|it| it.p99.as_millis().to_string()).join(" | ");
            let Measurement { p99, extra_requests } = results[0];
            println!("| {kind} | {clients} | {cells} | {:.1}% |", 100.0 * extra_requests);
            let is_beaten = results[PEERS].iter().any(|peer| peer.p99 < p99);
            if is_beaten || extra_requests >= MOST_EXTRA_REQUESTS {
                misses.push((kind, clients));
            }
        }
    }
    assert!(misses.is_empty(), "missed in these worlds, with so many clients: {misses:?}");
}

#[test]
fn least_latency_avoids_slow_and_distant_nodes_sooner_than_least_requests() {
    let mut world = world(1, 4, |world| uneven_distance(uneven_speed(world)));
    world.loads[0].during.end = WARM + secs(1);
    let [ours, theirs] = [0, 3].map(|it| measure(&[world.clone()], CONTENDERS[it].1).p99);
    assert!(ours < theirs, "p99 is {ours:?}, against {theirs:?}");
}

fn ours(world: &World, strategy: Strategy) -> Run {
    Run::of::<Library>(&world.clone().with(|world| world.settings.strategy = strategy))
}

fn world(seed: u64, clients: usize, change: Change) -> World {
    let world = change(World::new(seed, Protocol::Http, NODES, ms(1)).with(|world| {
        (world.clients, world.slots, world.service, world.spread) = (clients, 4, ms(20), 0.5);
    }));
    let nodes: Vec<_> = (0..NODES).collect();
    let capacity = world.supply(&nodes, Time::ZERO) / world.service.as_secs_f64();
    world.load(Load::steady(Kind::Read, UTILISATION * capacity, LOAD))
}

fn uneven_speed(world: World) -> World {
    let always = Time::ZERO..LOAD.end;
    let world = world.fault(FaultKind::Crawl { factor: 1.5 }, [0, 1], always.clone());
    world.fault(FaultKind::Crawl { factor: 3.0 }, [2], always)
}

fn uneven_distance(mut world: World) -> World {
    world.nodes[NODES - 3..].iter_mut().for_each(|node| node.round_trip = ms(30));
    world
}

/// Each node stops for 50 to 400 ms about every ten seconds, as for a garbage collector.
fn pauses(mut world: World) -> World {
    let mut random = Rng::with_seed(!world.seed);
    for node in 0..NODES {
        let mut at = LOAD.start + ms(random.u64(..10_000));
        while at < LOAD.end {
            world = world.fault(FaultKind::Hang, [node], at..at + ms(random.u64(50..400)));
            at += ms(random.u64(5_000..15_000));
        }
    }
    world
}

#[derive(Clone, Copy)]
struct Measurement {
    p99: Duration,
    extra_requests: f64,
}

/// Pools the calls of all `worlds`. One that fails counts as endless.
fn measure(worlds: &[World], contender: Contender) -> Measurement {
    let (mut latencies, mut requests) = (Vec::new(), 0);
    for world in worlds {
        let run = contender(world);
        for id in run.ids().filter(|&id| run.calls[id].at >= WARM) {
            let call = &run.trace.calls[id];
            requests += call.attempts.len();
            let succeeded = run.trace.succeeded(id);
            latencies.push(if succeeded { call.ended - call.started } else { Duration::MAX });
        }
    }
    let (count, rank) = (latencies.len(), latencies.len() * 99 / 100);
    let p99 = *latencies.select_nth_unstable(rank).1;
    Measurement { p99, extra_requests: requests as f64 / count as f64 - 1.0 }
}
