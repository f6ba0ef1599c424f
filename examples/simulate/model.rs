//! The world that every balancer faces.

use alternator_lb::{Endpoint, HashRing, Ring};
use fastrand::Rng;

use crate::cache::Cache;

pub type Micros = u32;
pub type Key = u32;

pub const MILLISECOND: Micros = 1_000;
pub const SECOND: Micros = 1_000_000;

pub const ZONES: [&str; 3] = ["a", "b", "c"];
/// Requests leave a client this many at once.
pub const BATCH: u32 = 100;
/// The mean time for which a request holds a worker, hit or miss. The times are exponential.
pub const WORK: Micros = MILLISECOND;
/// What a miss then waits for the origin, give or take a quarter. It holds no worker meanwhile.
pub const ORIGIN_TIME: Micros = 40 * MILLISECOND;
pub const LOCAL_ROUND_TRIP: Micros = 200;
pub const REMOTE_ROUND_TRIP: Micros = 700;
pub const TIMEOUT: Micros = 3 * SECOND;

const HOT_SHARE: f64 = 0.25;
/// Enough for every cache to fill and reach its steady state.
const WARMING_REQUESTS_PER_KEY: u32 = 10;
const FIRST_PORT: usize = 9_000;

/// The size of a service and of its traffic.
#[derive(Clone, Copy, PartialEq)]
pub struct Fleet {
    pub pods: usize,
    pub requests_per_second: u32,
    pub keys: Key,
    /// The share of requests that ask for a key that nobody has asked for before.
    pub new_key_share: f64,
    pub cache_entries: usize,
    pub workers: usize,
}

impl Fleet {
    /// Its caches hold all of its keys.
    pub const SMALL: Self = Self {
        pods: 6,
        requests_per_second: 1_000,
        keys: 3_000,
        new_key_share: 0.05,
        cache_entries: 8_000,
        workers: 2,
    };
    /// Its caches hold four fifths of its keys between them.
    pub const MEDIUM: Self = Self {
        pods: 100,
        requests_per_second: 100_000,
        keys: 100_000,
        new_key_share: 0.0,
        cache_entries: 800,
        workers: 4,
    };
    /// The same with ten times the traffic.
    pub const LARGE: Self = Self {
        requests_per_second: 1_000_000,
        keys: 1_000_000,
        cache_entries: 8_000,
        workers: 32,
        ..Self::MEDIUM
    };

    /// The work for each request at which the mean pod is busy for `utilization` of its time.
    pub fn work_at(&self, utilization: f64) -> Micros {
        let capacity = (self.pods * self.workers) as f64 * f64::from(SECOND);
        (utilization * capacity / f64::from(self.requests_per_second)) as Micros
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Uniform,
    Zipf,
    /// Zipf, but one ordinary key takes a quarter of all requests.
    HotKey,
}

impl Traffic {
    pub fn draw(self, fleet: &Fleet, rng: &mut Rng) -> Key {
        match self {
            _ if rng.f64() < fleet.new_key_share => rng.u32(fleet.keys..),
            Self::Uniform => rng.u32(..fleet.keys),
            Self::HotKey if rng.f64() < HOT_SHARE / (1.0 - fleet.new_key_share) => fleet.keys / 2,
            Self::Zipf | Self::HotKey => zipf(fleet.keys, rng),
        }
    }
}

/// Zipf's law with exponent 0.8, by inverting the integral of `rank ^ -0.8`.
fn zipf(keys: Key, rng: &mut Rng) -> Key {
    let (first, last) = (0.5f64.powf(0.2), (f64::from(keys) + 0.5).powf(0.2));
    let rank = (first + rng.f64() * (last - first)).powi(5);
    ((rank - 0.5) as Key).min(keys - 1)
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
    ring: HashRing,
}

impl Layout {
    pub fn new(pods: usize, seed: u64) -> Self {
        let endpoint = |pod: usize| {
            let url = format!("http://fleet-{seed}.invalid:{}", FIRST_PORT + pod);
            let endpoint: Endpoint = url.parse().expect("the URL is well formed");
            endpoint.with_zone(ZONES[zone_of(pod)])
        };
        let endpoints: Vec<_> = (0..pods).map(endpoint).collect();
        Self { ring: Ring::new().layout(&endpoints), endpoints }
    }

    pub fn owner(&self, key: Key) -> usize {
        self.ring.owner(key.to_le_bytes()).expect("there are pods")
    }
}

/// The caches as a plain ring leaves them.
pub fn warm_caches(fleet: &Fleet, traffic: Traffic, layout: &Layout, seed: u64) -> Vec<Cache> {
    let mut rng = Rng::with_seed(!seed);
    let mut requests = vec![Vec::new(); fleet.pods];
    for _ in 0..WARMING_REQUESTS_PER_KEY * fleet.keys {
        let key = traffic.draw(fleet, &mut rng);
        requests[layout.owner(key)].push(key);
    }
    let fill = |keys: Vec<Key>| {
        let mut cache = Cache::new(fleet.cache_entries);
        keys.into_iter().for_each(|key| _ = cache.touch(key));
        cache
    };
    requests.into_iter().map(fill).collect()
}
