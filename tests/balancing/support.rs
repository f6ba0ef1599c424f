//! Fleets, and traffic to run against them. No address here is ever dialled.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

use alternator_lb::{
    Balancer, BalancerBuilder, Endpoint, Lease, LeastLoaded, LoadSignal, Outcome, Ring, RoundRobin,
    Sandbox,
};

pub type Builder = BalancerBuilder<Vec<Endpoint>>;

pub const MILLISECOND: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
const FIRST_PORT: usize = 10_000;

pub fn node(index: usize) -> Endpoint {
    let url = format!("http://127.0.0.1:{}", FIRST_PORT + index);
    url.parse().unwrap()
}

pub fn nodes(indices: Range<usize>) -> Vec<Endpoint> {
    indices.map(node).collect()
}

/// Nodes dealt out in turn to the zones `a`, `b` and `c`.
pub fn zoned_nodes(indices: Range<usize>) -> Vec<Endpoint> {
    let zoned = |index| node(index).with_zone(["a", "b", "c"][index % 3]);
    indices.map(zoned).collect()
}

pub fn index_of(lease: &Lease) -> usize {
    usize::from(lease.endpoint().port()) - FIRST_PORT
}

pub fn by_occupancy() -> Ring {
    Ring::new().balance_factor(1.25).load_signal(LoadSignal::Occupancy)
}

/// A builder for each built-in strategy, with its name.
pub fn every_strategy(nodes: &[Endpoint]) -> [(&'static str, Builder); 6] {
    let builder = || Balancer::builder(nodes.to_vec());
    let in_flight = Ring::new().balance_factor(1.25);
    [
        ("round-robin", builder().strategy(RoundRobin::new())),
        ("least loaded", builder().strategy(LeastLoaded::new())),
        ("ring", builder().strategy(Ring::new())),
        ("cache-aware ring", builder().strategy(Ring::cache_aware())),
        ("in-flight bound", builder().strategy(in_flight)),
        ("occupancy bound", builder().strategy(by_occupancy())),
    ]
}

pub fn key(number: usize) -> [u8; 8] {
    (number as u64).to_le_bytes()
}

/// Where each of the first `keys` keys goes now. Every request succeeds at once.
pub fn placement(sandbox: &Sandbox, keys: usize) -> Vec<usize> {
    let place = |number| {
        let lease = sandbox.pick(key(number)).unwrap();
        let index = index_of(&lease);
        lease.finish(Outcome::Success);
        index
    };
    (0..keys).map(place).collect()
}

/// The owner on a plain ring over `nodes` of each of the first `keys` keys.
pub fn owners(nodes: &[Endpoint], keys: usize) -> Vec<usize> {
    let builder = Balancer::builder(nodes.to_vec()).strategy(Ring::new());
    placement(&builder.sandbox(0).unwrap(), keys)
}

/// The fraction of `picks` that went to the nodes that `counts` is true of.
pub fn share(picks: &[usize], counts: impl Fn(usize) -> bool) -> f64 {
    picks.iter().filter(|&&pick| counts(pick)).count() as f64 / picks.len() as f64
}

/// Gives `node` one good answer, and lets the balancer notice.
pub fn serve_once(sandbox: &mut Sandbox, nodes: &[Endpoint]) {
    for node in nodes {
        sandbox.occupy(node).unwrap().finish(Outcome::Success);
    }
    sandbox.advance(5 * MILLISECOND);
}

pub fn hold(sandbox: &Sandbox, node: &Endpoint, requests: usize) -> Vec<Lease> {
    let occupy = |_| sandbox.occupy(node).unwrap();
    (0..requests).map(occupy).collect()
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{actual} is not within {tolerance} of {expected}"
    );
}

/// Steady traffic, in steps of a millisecond, to nodes with set latencies.
pub struct Traffic {
    pub sandbox: Sandbox,
    /// Milliseconds, by node. The rest take [`Traffic::USUAL_LATENCY`].
    pub latencies: HashMap<usize, u64>,
    per_step: usize,
    now: u64,
    endings: BTreeMap<u64, Vec<Lease>>,
    rng: fastrand::Rng,
}

impl Traffic {
    pub const USUAL_LATENCY: u64 = 4;

    pub fn new(builder: Builder, requests_per_millisecond: usize) -> Self {
        Self {
            sandbox: builder.sandbox(1).unwrap(),
            latencies: HashMap::new(),
            per_step: requests_per_millisecond,
            now: 0,
            endings: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(1),
        }
    }

    /// Sends random keys for `time`, and returns the nodes that they went to.
    pub fn run(&mut self, time: Duration) -> Vec<usize> {
        self.run_with(time, |rng| rng.usize(..))
    }

    pub fn run_with(
        &mut self,
        time: Duration,
        mut next_key: impl FnMut(&mut fastrand::Rng) -> usize,
    ) -> Vec<usize> {
        let mut picks = Vec::new();
        for _ in 0..time.as_millis() {
            for _ in 0..self.per_step {
                let lease = self.sandbox.pick(key(next_key(&mut self.rng))).unwrap();
                let index = index_of(&lease);
                let latency = self.latencies.get(&index).unwrap_or(&Self::USUAL_LATENCY);
                let ending = self.endings.entry(self.now + latency).or_default();
                ending.push(lease);
                picks.push(index);
            }
            self.now += 1;
            self.sandbox.advance(MILLISECOND);
            for lease in self.endings.remove(&self.now).unwrap_or_default() {
                lease.finish(Outcome::Success);
            }
        }
        picks
    }
}
