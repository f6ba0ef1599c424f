//! Clients that share nothing, and take turns to send batches of 100 reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use alternator_lb::{Client, ClientBuilder, Ring, Stats};
use fastrand::Rng;
use tokio::task::JoinSet;

use super::fleet::{Fleet, HOST, Members, Origin};

const KEYS: u64 = 3_000;
const NEW_KEY_SHARE: f64 = 0.05;
/// Callers wait at this many, so that a machine that falls behind does not run out of descriptors.
const MAX_IN_FLIGHT: usize = 4_000;

#[derive(Clone, Copy, Debug)]
pub enum Keys {
    Even,
    Zipf,
    /// One key has a quarter of the requests.
    Hot,
}

pub struct Callers {
    clients: Vec<Client>,
    origin: Arc<Origin>,
    keys: Keys,
    batches_per_second: usize,
    rng: Rng,
}

/// What one stretch of traffic came to.
#[derive(Debug)]
pub struct Tally {
    /// Fetches from the origin for every 100 of the callers' reads.
    pub miss_percent: f64,
    pub peak_fetches_per_second: u64,
    pub failures: usize,
    /// Each node's attempts, as a multiple of the mean.
    pub loads: Vec<f64>,
    /// How often a node was seen out of rotation, other than for being down.
    pub ejections: usize,
}

impl Tally {
    pub fn busiest(&self) -> f64 {
        self.loads.iter().copied().fold(0.0, f64::max)
    }
}

pub fn builder(fleet: &Fleet, ring: Ring) -> ClientBuilder<Members> {
    Client::builder(fleet.members()).strategy(ring).host(HOST)
}

pub fn batches_per_second(caches: usize) -> usize {
    if caches < 100 { 10 } else { 40 }
}

fn read(key: u64) -> (String, http::Request<&'static str>) {
    (key.to_string(), http::Request::get(format!("/{key}")).body("").unwrap())
}

/// Puts each key in its owner's cache, and then sets the time that a miss takes.
pub async fn warm(fleet: &Fleet, miss_ms: u64) {
    let client = builder(fleet, Ring::new()).connect().await.unwrap();
    fleet.origin.delay_ms.store(0, Relaxed);
    assert!(client.fan_out((0..KEYS).map(read)).await.iter().all(Result::is_ok));
    fleet.origin.delay_ms.store(miss_ms, Relaxed);
}

impl Callers {
    /// Each `seed` asks for other new keys.
    pub async fn new(
        fleet: &Fleet,
        builders: impl Iterator<Item = ClientBuilder<Members>>,
        keys: Keys,
        seed: u64,
    ) -> Self {
        let mut clients = Vec::new();
        for builder in builders {
            clients.push(builder.connect().await.unwrap());
        }
        let (origin, rng) = (Arc::clone(&fleet.origin), Rng::with_seed(seed));
        let batches_per_second = batches_per_second(fleet.endpoints().len());
        Self { clients, origin, keys, batches_per_second, rng }
    }

    fn draw(&mut self) -> u64 {
        match (self.keys, self.rng.f64()) {
            (_, draw) if draw < NEW_KEY_SHARE => self.rng.u64(KEYS..),
            (Keys::Hot, draw) if draw > 0.75 => 0,
            (Keys::Zipf, _) => (self.rng.f64().powi(5) * KEYS as f64) as u64,
            _ => self.rng.u64(..KEYS),
        }
    }

    fn requests(&self) -> Vec<u64> {
        let all: Vec<_> = self.clients.iter().map(Client::stats).collect();
        let of = |node: usize| {
            all.iter().filter_map(|it| it.nodes.get(node)).map(|it| it.requests).sum()
        };
        (0..all[0].nodes.len()).map(of).collect()
    }

    pub async fn run(&mut self, seconds: usize) -> Tally {
        let (before, mut fetches) = (self.requests(), vec![self.origin.fetches.load(Relaxed)]);
        let (rate, mut reads) = (self.batches_per_second, JoinSet::new());
        let mut pace = tokio::time::interval(Duration::from_secs(1) / rate as u32);
        pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (mut ejections, mut failures) = (0, Vec::new());
        for number in 1..=rate * seconds {
            let batch: Vec<_> = (0..100).map(|_| read(self.draw())).collect();
            self.clients.rotate_left(1);
            // A fan-out would ask only once for a repeated key, and so hide a hot one.
            for (key, request) in batch {
                let read = self.clients[0].send(request).key(key).buffered();
                reads.spawn(async {
                    match read.await {
                        Ok(reply) => (reply.status() != 200).then(|| reply.status().to_string()),
                        Err(error) => Some(error.to_string()),
                    }
                });
            }
            pace.tick().await;
            while let Some(ended) = reads.try_join_next() {
                failures.extend(ended.unwrap());
            }
            while reads.len() >= MAX_IN_FLIGHT {
                failures.extend(reads.join_next().await.unwrap().unwrap());
            }
            ejections += count_ejections(&self.clients[0].stats());
            fetches.extend((number % rate == 0).then(|| self.origin.fetches.load(Relaxed)));
        }
        failures.extend(reads.join_all().await.into_iter().flatten());
        failures.iter().take(3).for_each(|failure| println!("a read failed: {failure}"));
        let since = |(node, now): (usize, u64)| (now - before.get(node).unwrap_or(&0)) as f64;
        let requests: Vec<_> = self.requests().into_iter().enumerate().map(since).collect();
        let mean = requests.iter().sum::<f64>() / requests.len() as f64;
        Tally {
            miss_percent: 100.0 * (self.origin.fetches.load(Relaxed) - fetches[0]) as f64
                / (100 * rate * seconds) as f64,
            peak_fetches_per_second: fetches
                .windows(2)
                .map(|pair| pair[1] - pair[0])
                .max()
                .unwrap(),
            failures: failures.len(),
            loads: requests.iter().map(|count| count / mean).collect(),
            ejections,
        }
    }

    /// The share of the node's keys that the mean client sends elsewhere.
    pub fn offloaded_share(&self, node: usize) -> f64 {
        let shares = self.clients.iter().map(|client| client.stats().nodes[node].offloaded_share);
        shares.sum::<f64>() / self.clients.len() as f64
    }
}

fn count_ejections(stats: &Stats) -> usize {
    use alternator_lb::Symptom::{Hung, Slow};
    stats.nodes.iter().filter(|node| matches!(node.state.symptom(), Some(Hung | Slow))).count()
}
