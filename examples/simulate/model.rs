//! The world that every balancer faces.

use alternator_lb::{Endpoint, Ring};
use fastrand::Rng;

use crate::cache::Cache;

pub type Micros = u32;
pub type Key = u32;

pub const SECOND: Micros = 1_000_000;
pub const REQUESTS_PER_SECOND: u32 = 1_000_000;

pub const PODS: usize = 100;
pub const SCALED_PODS: usize = 150;
pub const ZONES: [&str; 3] = ["a", "b", "c"];

pub const KEYS: Key = 1_000_000;
/// An ordinary key, until a scenario makes it hot.
const HOT_KEY: Key = KEYS / 2;
const HOT_SHARE: f64 = 0.2;
/// The first 100 pods can hold four fifths of the keys between them.
pub const CACHE_ENTRIES: usize = 8_000;
/// Enough for every cache to fill and reach its steady state.
const WARMING_REQUESTS: usize = 10_000_000;

/// Enough for round-robin, with all its misses, to keep up.
pub const WORKERS: usize = 32;
/// Mean times for which a request holds a worker. The actual times are exponential.
pub const HIT_TIME: Micros = 1_000;
pub const MISS_TIME: Micros = 3_000;
pub const LOCAL_ROUND_TRIP: Micros = 200;
pub const REMOTE_ROUND_TRIP: Micros = 700;
pub const TIMEOUT: Micros = 100_000;

const FIRST_PORT: usize = 9_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Uniform,
    Zipf,
    /// Zipf, but one key takes a fifth of all requests.
    HotKey,
}

impl Traffic {
    pub fn draw(self, rng: &mut Rng) -> Key {
        match self {
            Self::Uniform => rng.u32(..KEYS),
            Self::HotKey if rng.f64() < HOT_SHARE => HOT_KEY,
            Self::Zipf | Self::HotKey => zipf(rng),
        }
    }
}

/// Zipf's law with exponent 0.8, by inverting the integral of `rank ^ -0.8`.
fn zipf(rng: &mut Rng) -> Key {
    let (first, last) = (0.5f64.powf(0.2), (f64::from(KEYS) + 0.5).powf(0.2));
    let rank = (first + rng.f64() * (last - first)).powi(5);
    ((rank - 0.5) as Key).min(KEYS - 1)
}

/// Pods and clients alike are dealt out to the zones in turn.
pub fn zone_of(index: usize) -> usize {
    index % ZONES.len()
}

pub fn pod_of(endpoint: &Endpoint) -> usize {
    usize::from(endpoint.port()) - FIRST_PORT
}

/// Some pods, and which of them owns each key.
pub struct Layout {
    pub endpoints: Vec<Endpoint>,
    owners: Vec<u8>,
}

impl Layout {
    fn new(pods: usize, seed: u64) -> Self {
        let endpoint = |pod: usize| {
            let url = format!("http://fleet-{seed}.invalid:{}", FIRST_PORT + pod);
            let endpoint: Endpoint = url.parse().expect("the URL is well formed");
            endpoint.with_zone(ZONES[zone_of(pod)])
        };
        let endpoints: Vec<_> = (0..pods).map(endpoint).collect();
        let ring = Ring::new().layout(&endpoints);
        let owner = |key: Key| ring.owner(key.to_le_bytes()).expect("there are pods") as u8;
        Self { owners: (0..KEYS).map(owner).collect(), endpoints }
    }

    pub fn owner(&self, key: Key) -> usize {
        self.owners[key as usize].into()
    }
}

/// What all runs start from.
pub struct World {
    pub seed: u64,
    pub clients: usize,
    pub initial: Layout,
    pub scaled: Layout,
    /// The caches as a plain ring leaves them. Those of the pods to come are empty.
    pub caches: Vec<Cache>,
}

impl World {
    pub fn new(seed: u64, clients: usize) -> Self {
        let initial = Layout::new(PODS, seed);
        let mut caches = vec![Cache::new(CACHE_ENTRIES); SCALED_PODS];
        let mut rng = Rng::with_seed(!seed);
        let mut requests = vec![Vec::new(); PODS];
        for _ in 0..WARMING_REQUESTS {
            let key = zipf(&mut rng);
            requests[initial.owner(key)].push(key);
        }
        for (cache, keys) in caches.iter_mut().zip(requests) {
            for key in keys {
                cache.touch(key);
            }
        }
        Self { seed, clients, initial, scaled: Layout::new(SCALED_PODS, seed), caches }
    }
}
