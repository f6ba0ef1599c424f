//! The busiest partitions of a table, found in fixed memory with the Space-Saving algorithm.

use std::cmp::Reverse;
use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use serde::Serialize;
use xxhash_rust::xxh64::xxh64;

use crate::alternator::wire::{KeyType, PartitionKey};

/// Keys are split by hash, so that threads seldom contend for a lock and each search is short.
const SHARDS: usize = 16;
const COUNTERS_PER_SHARD: usize = 64;
const KEPT_KEY_BYTES: usize = 128;

/// One of a table's busiest partitions, from [`Alternator::hot_partitions`].
///
/// The key is users' data. `Debug` leaves it out; [`key`](Self::key) and `Serialize` give it.
///
/// [`Alternator::hot_partitions`]: crate::Alternator::hot_partitions
#[derive(Clone, Serialize)]
pub struct HotPartition {
    table: String,
    key: String,
    requests: u64,
    throttled: u64,
    share: f64,
}

impl HotPartition {
    /// The table's name.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// The first 128 bytes of the partition key: a string, a number's text, or binary in Base64.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// How often it was read or written; each item of a batch counts. The true figure is no
    /// less, and is greater by at most about a thousandth of the table's traffic.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// How many of those requests were throttled or shed at least once.
    pub fn throttled(&self) -> u64 {
        self.throttled
    }

    /// Its part of the table's keyed traffic from this client, between 0 and 1.
    pub fn share(&self) -> f64 {
        self.share
    }
}

impl fmt::Debug for HotPartition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HotPartition")
            .field("table", &self.table)
            .field("requests", &self.requests)
            .field("throttled", &self.throttled)
            .field("share", &self.share)
            .finish_non_exhaustive()
    }
}

#[derive(Default)]
pub(crate) struct HotKeys {
    shards: [Mutex<Shard>; SHARDS],
}

#[derive(Default)]
struct Shard {
    /// Each key's hash and estimate, apart from the rest so that a search reads little memory.
    ranks: Vec<(u64, u64)>,
    counters: Vec<Counter>,
}

/// A key's exact counts since it was last admitted to its shard.
#[derive(Clone, Default)]
struct Counter {
    key: Vec<u8>,
    binary: bool,
    requests: u64,
    throttled: u64,
}

impl HotKeys {
    pub(crate) fn count_request(&self, key: &PartitionKey<'_>) {
        let hash = xxh64(&key.payload, 0);
        let mut shard = self.shards[hash as usize % SHARDS].lock();
        let place = shard.find(hash).unwrap_or_else(|| shard.admit(hash, key));
        shard.ranks[place].1 += 1;
        shard.counters[place].requests += 1;
    }

    pub(crate) fn count_throttled(&self, key: &PartitionKey<'_>) {
        let hash = xxh64(&key.payload, 0);
        let mut shard = self.shards[hash as usize % SHARDS].lock();
        if let Some(place) = shard.find(hash) {
            shard.counters[place].throttled += 1;
        }
    }

    /// The busiest keys first.
    pub(crate) fn top(&self, table: &str, limit: usize) -> Vec<HotPartition> {
        let (mut counters, mut total) = (Vec::new(), 0);
        for shard in &self.shards {
            let shard = shard.lock();
            counters.extend_from_slice(&shard.counters);
            total += shard.ranks.iter().map(|(_, estimate)| estimate).sum::<u64>();
        }
        counters.sort_by_key(|counter| Reverse(counter.requests));
        let report = |Counter { key, binary, requests, throttled }| HotPartition {
            table: table.to_owned(),
            key: if binary {
                STANDARD.encode(key)
            } else {
                String::from_utf8_lossy(&key).into_owned()
            },
            requests,
            throttled,
            share: requests as f64 / total as f64,
        };
        counters.into_iter().take(limit).map(report).collect()
    }

    pub(crate) fn clear(&self) {
        self.shards.iter().for_each(|shard| *shard.lock() = Shard::default());
    }
}

impl Shard {
    fn find(&self, hash: u64) -> Option<usize> {
        self.ranks.iter().position(|&(known, _)| known == hash)
    }

    /// Gives a key a free place, or that of the coldest key, whose estimate it inherits.
    fn admit(&mut self, hash: u64, key: &PartitionKey<'_>) -> usize {
        if self.ranks.len() < COUNTERS_PER_SHARD {
            self.ranks.push((hash, 0));
            self.counters.push(Counter::default());
        }
        let place = (0..self.ranks.len()).min_by_key(|&place| self.ranks[place].1).unwrap_or(0);
        self.ranks[place].0 = hash;
        let counter = &mut self.counters[place];
        (counter.requests, counter.throttled) = (0, 0);
        counter.binary = key.kind == KeyType::Binary;
        counter.key.clear();
        let kept = &key.payload[..key.payload.len().min(KEPT_KEY_BYTES)];
        counter.key.reserve_exact(kept.len());
        counter.key.extend_from_slice(kept);
        place
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(text: String) -> PartitionKey<'static> {
        PartitionKey { kind: KeyType::String, payload: text.into_bytes().into() }
    }

    #[test]
    fn finds_the_true_top_ten_of_zipf_keys() {
        const REQUESTS: u64 = 200_000;
        let weights = (1..=100_000).scan(0.0, |sum, rank| {
            *sum += 1.0 / f64::from(rank);
            Some(*sum)
        });
        let cumulative: Vec<f64> = weights.collect();
        let mut random = fastrand::Rng::with_seed(8);
        let (hot, mut truth) = (HotKeys::default(), vec![0_u64; cumulative.len()]);
        for _ in 0..REQUESTS {
            let draw = random.f64() * cumulative[cumulative.len() - 1];
            let rank = cumulative.partition_point(|&sum| sum < draw);
            truth[rank] += 1;
            hot.count_request(&key(rank.to_string()));
        }

        let mut ranks: Vec<usize> = (0..truth.len()).collect();
        ranks.sort_by_key(|&rank| Reverse(truth[rank]));
        let top = hot.top("t", 10);
        assert_eq!(top.len(), 10);
        for (found, rank) in top.iter().zip(ranks) {
            assert_eq!(found.key(), rank.to_string());
            assert!(truth[rank] - found.requests() <= REQUESTS / 1000);
            assert_eq!(found.share(), found.requests() as f64 / REQUESTS as f64);
        }
    }

    #[test]
    fn memory_does_not_grow_with_the_number_or_length_of_keys() {
        let hot = HotKeys::default();
        let heap = allocation_counter::measure(|| {
            (0..20_000).for_each(|n| {
                hot.count_request(&key(format!("{n:0width$}", width = 70 + n / 100)))
            });
        });
        assert!(heap.bytes_current <= 200 << 10, "{}", heap.bytes_current);
    }

    #[test]
    fn throttling_is_counted_and_the_key_stays_out_of_debug() {
        let (hot, secret) = (HotKeys::default(), key("secret".into()));
        (0..3).for_each(|_| hot.count_request(&secret));
        hot.count_throttled(&secret);
        let top = hot.top("t", 5);
        assert_eq!((top[0].key(), top[0].requests(), top[0].throttled()), ("secret", 3, 1));
        assert!(!format!("{top:?}").contains("secret"));
        hot.clear();
        assert!(hot.top("t", 5).is_empty());
    }
}
