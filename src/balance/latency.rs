//! What each kind of operation usually takes, and when one is late.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::clock::{MILLISECOND, Nanos, SECOND};

/// Nothing is late sooner than this, since schedulers and collectors pause for about as long.
pub(crate) const LEAST_LATENESS: Nanos = 30 * MILLISECOND;
/// When a request is late if nothing is known of its class.
pub(crate) const DEFAULT_LATENESS: Nanos = SECOND;

const BUCKETS_PER_DOUBLING: f64 = 8.0;
const BUCKETS: usize = 256;

/// Requests are compared only with others of their class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Class {
    #[default]
    Read,
    Write,
    RangeRead,
    BatchRead,
    BatchWrite,
    /// Its duration depends on the request, as a scan's does, so it is never timed.
    LongRunning,
}

impl Class {
    pub(crate) const TIMED: usize = Self::LongRunning as usize;
}

/// One class's time on a node, not counting the round trip. Both are zero until it is measured.
#[derive(Default)]
pub(super) struct Expectation {
    usual: AtomicU64,
    late: AtomicU64,
}

impl Expectation {
    pub(super) fn usual(&self) -> Option<Nanos> {
        Some(self.usual.load(Relaxed)).filter(|&usual| usual > 0)
    }

    pub(super) fn late(&self) -> Option<Nanos> {
        Some(self.late.load(Relaxed)).filter(|&late| late > 0)
    }

    pub(super) fn forget(&self) {
        self.usual.store(0, Relaxed);
        self.late.store(0, Relaxed);
    }

    pub(super) fn update(&self, histogram: &Histogram) {
        // Below the median, so that a slow half of the fleet does not decide what is usual.
        self.usual.store(histogram.quantile(0.4), Relaxed);
        // Twice the tail leaves well under 1% of healthy requests late. A few samples say little
        // of the tail, so the margin starts wider.
        let tail = histogram.quantile(0.995);
        let early_margin = (tail as f64 * 32.0 / histogram.total) as Nanos;
        let late = 2 * tail + early_margin.min(DEFAULT_LATENESS);
        self.late.store(late.max(LEAST_LATENESS), Relaxed);
    }
}

/// The longest that a streamed body has lately been silent and then gone on. It is zero until a
/// request has succeeded.
#[derive(Default)]
pub(super) struct BodyPause(AtomicU64);

impl BodyPause {
    /// In successful requests, so that it suits any request rate.
    const HALF_LIFE: f64 = 32.0;

    pub(super) fn note(&self, pause: Nanos) {
        if pause > self.0.load(Relaxed) {
            self.0.fetch_max(pause, Relaxed);
        }
    }

    pub(super) fn fade(&self, successes: u32) {
        let kept = (-f64::from(successes) / Self::HALF_LIFE).exp2();
        let fade = |pause| {
            let faded = ((pause as f64 * kept) as Nanos).max(LEAST_LATENESS / 2);
            (successes > 0 && faded != pause).then_some(faded)
        };
        self.0.try_update(Relaxed, Relaxed, fade).ok();
    }

    pub(super) fn late(&self) -> Option<Nanos> {
        Some(self.0.load(Relaxed)).filter(|&it| it > 0).map(|it| (2 * it).max(LEAST_LATENESS))
    }
}

/// Counts durations in buckets that grow by 9%, from a microsecond to an hour.
pub(crate) struct Histogram {
    counts: [f32; BUCKETS],
    total: f64,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { counts: [0.0; BUCKETS], total: 0.0 }
    }
}

impl Histogram {
    pub(crate) fn add(&mut self, duration: Nanos) {
        let bucket = (f64::from((duration as f32 / 1e3).log2()) * BUCKETS_PER_DOUBLING) as usize;
        self.counts[bucket.min(BUCKETS - 1)] += 1.0;
        self.total += 1.0;
    }

    /// Scales the counts down to a total of `samples`, so that newer ones outweigh them.
    pub(crate) fn limit_to(&mut self, samples: f64) {
        if self.total > samples {
            let kept = (samples / self.total) as f32;
            // Counts that fade for ever would become subnormal numbers, which are slow.
            self.counts = self.counts.map(|count| if count > 1e-3 { count * kept } else { 0.0 });
            self.total = self.counts.iter().sum::<f32>().into();
        }
    }

    /// The upper edge of the bucket that holds the quantile.
    pub(crate) fn quantile(&self, quantile: f64) -> Nanos {
        let mut above = 0.0;
        let bucket = self.counts.iter().rposition(|&count| {
            above += f64::from(count);
            above > self.total * (1.0 - quantile)
        });
        (((bucket.unwrap_or(0) + 1) as f64 / BUCKETS_PER_DOUBLING).exp2() * 1e3) as Nanos
    }
}
