//! When a slow read gets a second attempt.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use super::budget::Budget;
use crate::error::{Error, require, require_period};

/// Latencies are counted in microseconds, in buckets that grow by 9%.
const BUCKETS_PER_DOUBLING: f64 = 8.0;
const BUCKETS: usize = 256;
const SAMPLES_PER_ESTIMATE: u64 = 64;
/// Counts are halved at this total, so that the estimate follows the present.
const MEMORY: u32 = 8192;

/// Sends a slow read to a second node as well. The first success wins.
#[derive(Clone, Debug)]
pub struct Hedge {
    trigger: Trigger,
    budget: f64,
}

#[derive(Clone, Copy, Debug)]
enum Trigger {
    Delay(Duration),
    Percentile(f64),
}

impl Hedge {
    /// Hedges a read that has had no answer for `delay`.
    pub fn after(delay: Duration) -> Self {
        Self { trigger: Trigger::Delay(delay), budget: 0.1 }
    }

    /// Hedges a read that has outlasted `percentile` of recent reads, such as 99.0. Hedging
    /// starts once 64 reads have been seen.
    pub fn at_percentile(percentile: f64) -> Self {
        Self { trigger: Trigger::Percentile(percentile), budget: 0.1 }
    }

    /// Hedges as a share of traffic, from 0 to 1; 0.1 by default. Ten a second are allowed in
    /// any case.
    #[must_use]
    pub fn budget(mut self, share: f64) -> Self {
        self.budget = share;
        self
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        require(
            (0.0..=1.0).contains(&self.budget),
            "hedge.budget",
            "it must be a number from 0 to 1",
        )?;
        match self.trigger {
            Trigger::Delay(delay) => require_period(delay, "hedge.after"),
            Trigger::Percentile(percentile) => require(
                (50.0..100.0).contains(&percentile),
                "hedge.at_percentile",
                "it must be at least 50 and below 100",
            ),
        }
    }
}

pub(super) struct Hedger {
    trigger: Trigger,
    pub(super) budget: Budget,
    pub(super) hedges: AtomicU64,
    latencies: Box<[AtomicU32]>,
    samples: AtomicU64,
    /// Zero until there is an estimate.
    estimate_micros: AtomicU64,
}

impl Hedger {
    pub(super) fn new(settings: &Hedge) -> Self {
        Self {
            trigger: settings.trigger,
            budget: Budget::new(settings.budget),
            hedges: AtomicU64::new(0),
            latencies: (0..BUCKETS).map(|_| AtomicU32::new(0)).collect(),
            samples: AtomicU64::new(0),
            estimate_micros: AtomicU64::new(0),
        }
    }

    pub(super) fn delay(&self) -> Option<Duration> {
        match self.trigger {
            Trigger::Delay(delay) => Some(delay),
            Trigger::Percentile(_) => {
                Some(Duration::from_micros(self.estimate_micros.load(Relaxed)))
                    .filter(|delay| !delay.is_zero())
            }
        }
    }

    pub(super) fn record(&self, latency: Duration) {
        let Trigger::Percentile(percentile) = self.trigger else {
            return;
        };
        let bucket = ((latency.as_micros() as f64).log2() * BUCKETS_PER_DOUBLING) as usize;
        self.latencies[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        if (self.samples.fetch_add(1, Relaxed) + 1).is_multiple_of(SAMPLES_PER_ESTIMATE) {
            self.estimate(percentile);
        }
    }

    fn estimate(&self, percentile: f64) {
        let total: u32 = self.latencies.iter().map(|count| count.load(Relaxed)).sum();
        let mut below = 0;
        let bucket = self.latencies.iter().position(|count| {
            below += count.load(Relaxed);
            f64::from(below) >= f64::from(total) * percentile / 100.0
        });
        let upper_edge = ((bucket.unwrap_or(BUCKETS) + 1) as f64 / BUCKETS_PER_DOUBLING).exp2();
        self.estimate_micros.store(upper_edge.ceil() as u64, Relaxed);
        if total >= MEMORY {
            self.latencies.iter().for_each(|count| count.store(count.load(Relaxed) / 2, Relaxed));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_follows_the_percentile() {
        let hedger = Hedger::new(&Hedge::at_percentile(90.0));
        assert_eq!(hedger.delay(), None);
        for (scale, expected) in [(1, 90.0), (10, 900.0)] {
            (0..100_000).for_each(|step| {
                hedger.record(Duration::from_millis(scale * (step * 37 % 100 + 1)))
            });
            let millis = hedger.delay().unwrap().as_secs_f64() * 1e3;
            assert!((expected..expected * 1.11).contains(&millis), "{millis}");
        }
    }
}
