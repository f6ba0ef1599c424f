//! Drawing a world from a seed.
//!
//! A world has a busy phase, which holds all of its faults, and then a calm one, in which the
//! clients can show that they recover.

use std::ops::Range;
use std::time::Duration;

use alternator_lb::Replay;
use fastrand::Rng;

use super::{
    Area, DEFAULT_DEADLINE, FaultKind, Kind, Load, Node, Paused, Protocol, Strategy, Time, World,
    ms, secs,
};

/// By now every client has its first list of nodes.
const START: Time = secs(1);
/// The busy phase lasts for about this many calls, which is what bounds the cost of a world.
const BUSY_CALLS: f64 = 2000.0;
/// Calls under way on one node when all is well. It is far below the cap on connections.
const MOST_CALLS_PER_NODE: f64 = 80.0;
/// Long enough for every node to recover, once the last call of the busy phase has ended.
const CALM: Duration = secs(11);
/// Reads for each node and client at the very end, from which shares are measured.
const CLOSING_READS: f64 = 40.0;
const CLOSING: Duration = secs(4);

pub fn draw(seed: u64) -> World {
    // Inverted, so that this sequence is not the one that the calls are drawn from.
    let dice = &mut Dice(Rng::with_seed(!seed));
    let plain = if seed.is_multiple_of(2) { Protocol::Http } else { Protocol::Http2 };
    let protocol = if dice.chance(0.65) { Protocol::Alternator } else { plain };
    let mut world = World::new(seed, protocol, 0, Duration::ZERO);
    draw_nodes(&mut world, dice);
    draw_settings(&mut world, dice);
    let busy = draw_load(&mut world, dice);
    if dice.chance(0.85) {
        for _ in 0..dice.pick(&[1, 1, 1, 2, 2, 3, 4, 6]) {
            world = add_fault(world, dice, &busy);
        }
    }
    if dice.chance(0.15) {
        world = world.pause(dice.pick(&[Paused::Process, Paused::Callers]), dice.period(&busy));
    }
    keep_foreign_only_with_a_witness(&mut world);
    add_calm(world, busy.end)
}

fn draw_nodes(world: &mut World, dice: &mut Dice) {
    let count = (dice.scale(1.5, 31.5) as usize).min(30);
    let datacenters = dice.pick(&[1, 1, 2, 2, 3]).min(count);
    let racks = dice.pick(&[1, 2, 3]);
    let near = if dice.chance(0.75) { dice.scale(0.2, 3.0) } else { dice.scale(3.0, 78.0) };
    let distances = [near, dice.scale(near.max(10.0), 78.0), dice.scale(near.max(10.0), 78.0)];
    let between_racks = dice.scale(0.1, 2.0);
    for index in 0..count {
        let (datacenter, rack) = (index % datacenters, index / datacenters % racks);
        let millis = distances[datacenter] + if rack > 0 { between_racks } else { 0.0 };
        let round_trip = Duration::from_micros((millis * 1000.0) as u64);
        world.nodes.push(Node { datacenter, rack, round_trip });
    }
    world.service = Duration::from_micros(dice.scale(500.0, 40_000.0) as u64);
    world.batch_service = ms(dice.scale(100.0, 800.0) as u64);
    world.spread = dice.pick(&[0.2, 0.5, 0.8, 1.0]);
}

fn draw_settings(world: &mut World, dice: &mut Dice) {
    world.clients = dice.pick(&[1, 1, 1, 2, 3]);
    let settings = &mut world.settings;
    settings.strategy = dice.pick(&[
        Strategy::RoundRobin,
        Strategy::RoundRobin,
        Strategy::LeastLoaded,
        Strategy::Ring,
        Strategy::BoundedRing,
        Strategy::CacheAware,
    ]);
    if settings.strategy == Strategy::LeastLoaded && world.seed % 4 < 2 {
        settings.strategy = Strategy::LeastLatency;
    }
    if dice.chance(0.15) {
        settings.replay = dice.pick(&[Replay::Reads, Replay::Never]);
    }
    settings.idle_timeout = secs(dice.pick(&[5, 60]));
    if world.protocol != Protocol::Alternator {
        return;
    }
    let home = Area::Datacenter(0);
    let scopes: [&[Area]; 6] = [
        &[Area::Cluster],
        &[Area::Cluster],
        &[home],
        &[home, Area::Cluster],
        &[Area::Rack, home],
        &[Area::Rack, home, Area::Cluster],
    ];
    settings.scope = dice.pick(&scopes).to_vec();
    // Affinity reaches beyond a rack, where the baseline could not follow.
    settings.affinity = settings.scope[0] != Area::Rack && dice.chance(0.2);
    // The first nodes are one of each datacenter, and a datacenter is found only through a seed.
    let is_first = |node: usize| world.nodes[node].datacenter == node;
    let more = dice.pick(&[0.0, 0.3, 1.0]);
    settings.seeds = (0..world.nodes.len()).filter(|&n| is_first(n) || dice.chance(more)).collect();
}

/// Also sizes the nodes for the load. Returns the busy phase.
fn draw_load(world: &mut World, dice: &mut Dice) -> Range<Time> {
    let mixes: [&[(Kind, f64)]; 5] = [
        &[(Kind::Read, 1.0)],
        &[(Kind::Read, 0.8), (Kind::Put, 0.1), (Kind::Add, 0.1)],
        &[(Kind::Read, 0.7), (Kind::Put, 0.15), (Kind::Add, 0.1), (Kind::Batch, 0.05)],
        &[(Kind::Read, 0.4), (Kind::Put, 0.3), (Kind::Delete, 0.1), (Kind::Add, 0.2)],
        &[(Kind::Read, 0.1), (Kind::Put, 0.4), (Kind::Add, 0.4), (Kind::Batch, 0.1)],
    ];
    let mix = dice.pick(&mixes);
    let tier = world.tiers().swap_remove(0);
    let nodes = tier.len() as f64;
    let service: f64 =
        mix.iter().map(|&(kind, share)| share * world.mean_service(kind).as_secs_f64()).sum();
    let farthest = tier.iter().map(|&node| world.round_trip(node)).max().unwrap_or_default();
    let most = MOST_CALLS_PER_NODE * nodes / (service + farthest.as_secs_f64());

    let least = if dice.chance(0.25) { 1.0 } else { 30.0 };
    let mut rate = dice.scale(least, 4000.0).min(most);
    if dice.chance(0.1) {
        world.slots = (rate * service / nodes / 3.0).ceil() as usize;
        rate = world.slots as f64 * nodes / service * dice.scale(1.2, 3.0);
    } else {
        world.slots = 8 + (rate * service / nodes / dice.scale(0.05, 0.6)) as usize;
    }
    let seconds = (BUSY_CALLS / rate).clamp(0.25, dice.scale(8.0, 40.0));
    let busy = START..START + ms((seconds * 1000.0) as u64);

    let limit = ms(dice.scale(100.0, 2000.0) as u64) + 3 * farthest + 5 * world.service;
    let (with_deadline, impatient) =
        dice.pick(&[(0.0, 0.0), (0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (0.25, 0.25)]);
    for &(kind, share) in mix {
        let limit = if kind == Kind::Batch { limit + 3 * world.batch_service } else { limit };
        let part = |part: f64| Load::steady(kind, rate * share * part, busy.clone());
        let loads = [
            part(1.0 - with_deadline - impatient),
            part(with_deadline).deadline(limit),
            part(impatient).patience(limit),
        ];
        let has_calls = |load: &Load| load.rate().is_some_and(|(_, rate)| rate > 0.0);
        world.loads.extend(loads.into_iter().filter(has_calls));
    }
    busy
}

fn add_fault(world: World, dice: &mut Dice, busy: &Range<Time>) -> World {
    let share = dice.pick(&[0.01, 0.1, 0.5, 1.0, 1.0, 1.0]);
    let runs = dice.chance(0.5);
    let mut kinds = vec![
        FaultKind::Crash,
        FaultKind::Hang,
        FaultKind::Crawl { factor: dice.scale(3.0, 100.0).round() },
        FaultKind::Errors { share, runs },
        FaultKind::Lose { share },
        FaultKind::StallBody { share },
        dice.pick(&[FaultKind::PartitionInbound, FaultKind::PartitionOutbound]),
        dice.pick(&[FaultKind::DropIdle, FaultKind::ResetIdle]),
        dice.pick(&[FaultKind::CloseIdle, FaultKind::ResetAll, FaultKind::SlowDial(secs(1))]),
    ];
    match world.protocol {
        Protocol::Http | Protocol::Http2 => kinds.push(FaultKind::Busy { share, runs }),
        Protocol::Alternator => kinds.extend([FaultKind::Shed { share }, FaultKind::SplitView]),
    }
    // With two addresses lost, the other cluster could outvote ours.
    let has_foreign = world.faults.iter().any(|fault| fault.kind == FaultKind::Foreign);
    if world.protocol == Protocol::Alternator && !has_foreign {
        kinds.push(FaultKind::Foreign);
    }
    let kind = dice.pick(&kinds);

    let tier = world.tiers().swap_remove(0);
    let all = 0..world.nodes.len();
    let nodes = match dice.0.u32(..10) {
        _ if kind == FaultKind::Foreign => vec![dice.pick(&tier)],
        0 => all.collect(),
        1 => tier,
        2 | 3 => all.filter(|_| dice.chance(0.4)).collect(),
        _ => vec![dice.pick(&tier)],
    };
    let mut during = dice.period(busy);
    if let FaultKind::DropIdle | FaultKind::ResetIdle | FaultKind::CloseIdle | FaultKind::ResetAll =
        kind
    {
        during.end = during.start;
    }
    world.fault(kind, nodes, during)
}

/// With no sound node left in the datacenter, nothing tells a client which cluster is its own.
fn keep_foreign_only_with_a_witness(world: &mut World) {
    let Some(index) = world.faults.iter().position(|it| it.kind == FaultKind::Foreign) else {
        return;
    };
    let datacenter = world.nodes[world.faults[index].node].datacenter;
    let mut peers = (0..world.nodes.len()).filter(|&n| world.nodes[n].datacenter == datacenter);
    if !peers.any(|node| world.is_sound(node, &(Time::ZERO..Time::MAX))) {
        world.faults.remove(index);
    }
}

fn add_calm(world: World, start: Time) -> World {
    let tier = world.tiers().swap_remove(0).len() as f64;
    let pairs = tier * world.clients as f64;
    // A small node in a world of overload must not be overloaded by this too.
    let most = 0.3 * tier * world.slots as f64 / world.service.as_secs_f64();
    let strands_calls = world.faults.iter().any(|fault| {
        use FaultKind::{DropIdle, Lose, StallBody};
        matches!(fault.kind, Lose { .. } | StallBody { .. } | DropIdle)
    });
    let calm = CALM + if strands_calls { DEFAULT_DEADLINE } else { Duration::ZERO };
    let closing = start + calm..start + calm + CLOSING;
    let closing_rate = CLOSING_READS * pairs / CLOSING.as_secs_f64();
    world
        .load(Load::steady(Kind::Read, (4.0 + 1.5 * pairs).min(most), start..closing.start))
        .load(Load::steady(Kind::Read, closing_rate.min(most), closing))
}

pub struct Dice(pub Rng);

impl Dice {
    fn chance(&mut self, probability: f64) -> bool {
        self.0.f64() < probability
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    /// Every order of magnitude between the bounds is as likely as any other.
    fn scale(&mut self, least: f64, most: f64) -> f64 {
        least * (most / least).powf(self.0.f64())
    }

    /// A part of `phase`, in whole milliseconds.
    fn period(&mut self, phase: &Range<Time>) -> Range<Time> {
        let length = (phase.end - phase.start).as_millis() as u64;
        let start = phase.start + ms(self.0.u64(..length * 3 / 4));
        start..phase.end.min(start + ms(self.scale(length as f64 / 20.0, length as f64) as u64))
    }
}
