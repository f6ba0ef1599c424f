//! A world as data: its nodes, its clients' settings, its load and its faults.
//!
//! All of it is fixed before a run, so the library and the baseline meet the same world.

mod draw;
mod fault;
mod load;
mod settings;

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::Duration;

pub use self::draw::{Dice, draw};
pub use self::fault::{Fault, FaultKind, Pause, Paused};
pub use self::load::{Call, Kind, Load, Manner};
pub use self::settings::{Area, DEFAULT_DEADLINE, Protocol, Settings, Strategy};

/// Virtual time since the world began.
pub type Time = Duration;

/// The members of another cluster. Only a node with [`FaultKind::Foreign`] lists them.
pub const STRANGERS: Range<usize> = 100..102;

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn overlap(a: &Range<Time>, b: &Range<Time>) -> bool {
    a.start <= b.end && b.start <= a.end
}

pub fn address(node: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, node as u8).into()
}

pub fn node_at(address: IpAddr) -> usize {
    match address {
        IpAddr::V4(address) => address.octets()[3].into(),
        IpAddr::V6(_) => panic!("no node has the address {address}"),
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    pub datacenter: usize,
    pub rack: usize,
    /// From the clients, which are all in one place.
    pub round_trip: Duration,
}

#[derive(Clone, Debug)]
pub struct World {
    pub seed: u64,
    pub protocol: Protocol,
    pub nodes: Vec<Node>,
    /// How many requests a node serves at once. More wait in its queue.
    pub slots: usize,
    /// The mean service time of everything but batches.
    pub service: Duration,
    pub batch_service: Duration,
    /// The standard deviation of a service time's logarithm.
    pub spread: f64,
    pub reply_bytes: usize,
    pub clients: usize,
    pub settings: Settings,
    pub loads: Vec<Load>,
    pub faults: Vec<Fault>,
    /// In order, and apart from each other.
    pub pauses: Vec<Pause>,
}

impl World {
    /// One client with default settings, and roomy nodes in one rack, all of them seeds.
    pub fn new(seed: u64, protocol: Protocol, nodes: usize, round_trip: Duration) -> Self {
        Self {
            seed,
            protocol,
            nodes: vec![Node { datacenter: 0, rack: 0, round_trip }; nodes],
            slots: 256,
            service: ms(2),
            batch_service: ms(500),
            spread: 0.2,
            reply_bytes: 16,
            clients: 1,
            settings: Settings::new((0..nodes).collect()),
            loads: Vec::new(),
            faults: Vec::new(),
            pauses: Vec::new(),
        }
    }

    pub fn load(mut self, load: Load) -> Self {
        self.loads.push(load);
        self
    }

    pub fn fault(
        mut self,
        kind: FaultKind,
        nodes: impl IntoIterator<Item = usize>,
        during: Range<Time>,
    ) -> Self {
        let faults = nodes.into_iter().map(|node| Fault { kind, node, during: during.clone() });
        self.faults.extend(faults);
        self
    }

    pub fn pause(mut self, what: Paused, during: Range<Time>) -> Self {
        self.pauses.push(Pause { what, during });
        self
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn seed_of(&self, client: usize) -> u64 {
        self.seed.rotate_left(16) ^ client as u64
    }

    /// Strangers are as far away as the first node.
    pub fn round_trip(&self, node: usize) -> Duration {
        self.nodes.get(node).unwrap_or(&self.nodes[0]).round_trip
    }

    pub fn mean_service(&self, kind: Kind) -> Duration {
        if kind == Kind::Batch { self.batch_service } else { self.service }
    }

    /// The nodes of each link of the scope, less those of earlier links.
    pub fn tiers(&self) -> Vec<Vec<usize>> {
        let scope = &self.settings.scope;
        let tier_of = |node| scope.iter().position(|area| area.contains(&self.nodes[node]));
        let members = |tier| (0..self.nodes.len()).filter(move |&n| tier_of(n) == Some(tier));
        (0..scope.len()).map(|tier| members(tier).collect()).collect()
    }

    pub fn faults_at(&self, node: usize, time: Time) -> impl Iterator<Item = &Fault> {
        self.faults.iter().filter(move |fault| fault.node == node && fault.during.contains(&time))
    }

    pub fn is_sound(&self, node: usize, during: &Range<Time>) -> bool {
        !self.faults.iter().any(|fault| fault.node == node && overlap(&fault.during, during))
    }

    /// The first moment from `time` on at which callers poll their calls.
    pub fn resumption(&self, time: Time) -> Time {
        let pause = self.pauses.iter().find(|pause| pause.during.contains(&time));
        pause.map_or(time, |pause| pause.during.end)
    }

    /// How many slots the steady loads would keep busy at `time`.
    pub fn demand(&self, time: Time) -> f64 {
        let loads = self.loads.iter().filter(|load| load.during.contains(&time));
        let rates = loads.filter_map(Load::rate);
        rates.map(|(kind, rate)| rate * self.mean_service(kind).as_secs_f64()).sum()
    }

    /// How many slots' worth of work `nodes` can do at `time`.
    pub fn supply(&self, nodes: &[usize], time: Time) -> f64 {
        let speed = |&node: &usize| -> f64 {
            self.faults_at(node, time).map(|fault| fault.kind.speed()).product()
        };
        self.slots as f64 * nodes.iter().map(speed).sum::<f64>()
    }

    /// Every call, in order of time. A paused process makes none.
    pub fn calls(&self) -> Vec<Call> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut calls: Vec<_> =
            self.loads.iter().flat_map(|load| load.calls(self.clients, &mut random)).collect();
        for pause in self.pauses.iter().filter(|pause| pause.what == Paused::Process) {
            calls.retain(|call| !pause.during.contains(&call.at));
        }
        calls.sort_by_key(|call| call.at);
        calls
    }
}
