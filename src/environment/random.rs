//! The source of every random choice that the library makes.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Draws from the thread's own generator, or from a seeded sequence that all clones share.
#[derive(Clone, Default)]
pub(crate) struct Random(Option<Arc<AtomicU64>>);

impl Random {
    pub(crate) fn seeded(seed: u64) -> Self {
        Self(Some(Arc::new(AtomicU64::new(mix(seed)))))
    }

    #[inline]
    pub(crate) fn bits(&self) -> u64 {
        match &self.0 {
            None => fastrand::u64(..),
            Some(counter) => mix(counter.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed)),
        }
    }

    /// A generator for ranges and shuffles, seeded from this source.
    pub(crate) fn generator(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.bits())
    }

    /// `period` times a random factor from `least` to `most`.
    pub(crate) fn jitter(&self, period: Duration, least: f64, most: f64) -> Duration {
        period.mul_f64(least + (most - least) * self.generator().f64())
    }
}

/// Scrambles `value`, so that draws made from one key for different purposes are independent.
#[inline]
pub(crate) fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 29)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    value ^ (value >> 32)
}
