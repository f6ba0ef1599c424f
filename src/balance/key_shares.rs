//! Each key's share of this client's recent requests, by a count-min sketch.
//!
//! Picks count and read without a lock. An update that a race loses only blurs an estimate.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::clock::{MILLISECOND, Nanos, SECOND};

const COLUMNS: usize = 4096;
/// A key that was counted less often has no share, since chance would decide it.
const LEAST_COUNT: u32 = 16;
/// The sketch holds one to two times this many requests for each node. That is enough to see a key
/// that makes up a tenth of one node's load.
const SAMPLES_PER_NODE: u64 = 192;
const AGING_INTERVAL: Nanos = 500 * MILLISECOND;
/// A quiet client forgets after this long too, as long as an eighth of the samples are left.
const LONGEST_MEMORY: Nanos = 10 * SECOND;

pub(super) struct KeyShares {
    rows: [Box<[AtomicU32; COLUMNS]>; 2],
    total: AtomicU32,
    /// A request is counted if its draw has none of these bits. So a busy client's threads seldom
    /// write to the memory that they all read.
    sampling_mask: AtomicU32,
}

impl KeyShares {
    pub(super) fn new() -> Self {
        let row = |()| Box::new([const { AtomicU32::new(0) }; COLUMNS]);
        Self { rows: [(); 2].map(row), total: AtomicU32::new(0), sampling_mask: AtomicU32::new(0) }
    }

    #[inline]
    fn counter(&self, row: usize, key: u64) -> &AtomicU32 {
        &self.rows[row][(key >> (16 * row)) as usize % COLUMNS]
    }

    /// Counts a request for `key`, if the random `draw` samples it.
    #[inline]
    pub(super) fn count(&self, key: u64, draw: u32) {
        if draw & self.sampling_mask.load(Relaxed) == 0 {
            for counter in [&self.total, self.counter(0, key), self.counter(1, key)] {
                counter.fetch_add(1, Relaxed);
            }
        }
    }

    /// `None` unless the key stands out from the others that share its counters.
    #[inline]
    pub(super) fn share_of(&self, key: u64) -> Option<f64> {
        let total = self.total.load(Relaxed);
        let (others, first) = (total / COLUMNS as u32, self.counter(0, key).load(Relaxed));
        if first < others + LEAST_COUNT {
            return None;
        }
        let noise = f64::from(others) + 3.0 * f64::from(others).sqrt();
        let count = f64::from(first.min(self.counter(1, key).load(Relaxed))) - noise;
        (count >= LEAST_COUNT.into()).then(|| count / f64::from(total).max(count))
    }

    fn halve(&self, times: u32) {
        for counter in self.rows.iter().flat_map(|row| row.iter()).chain([&self.total]) {
            counter.store(counter.load(Relaxed) >> times, Relaxed);
        }
    }
}

/// The monitor's part: it makes old requests count for less, and sets the rate of sampling.
#[derive(Default)]
pub(super) struct Aging {
    requests: u64,
    aged_at: Nanos,
    halved_at: Nanos,
}

impl Aging {
    /// `requests` have begun since the last call, on a fleet of `nodes`.
    pub(super) fn advance(&mut self, shares: &KeyShares, requests: u64, nodes: usize, now: Nanos) {
        self.requests += requests;
        if now - self.aged_at < AGING_INTERVAL {
            return;
        }
        let samples = SAMPLES_PER_NODE * nodes.max(1) as u64;
        let sparseness = (self.requests / samples).clamp(1, 1 << 16).ilog2();
        shares.sampling_mask.store((1 << sparseness) - 1, Relaxed);
        (self.requests, self.aged_at) = (0, now);

        let total = u64::from(shares.total.load(Relaxed));
        let is_stale = now - self.halved_at >= LONGEST_MEMORY && total >= samples / 4;
        let times = (total / samples).max(1).ilog2().max(is_stale.into());
        if times > 0 {
            shares.halve(times);
            self.halved_at = now;
        }
    }
}
