//! When a slow read gets a second copy.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;

use super::budget::{Budget, SAVINGS};
use crate::balance::Histogram;
use crate::error::{Error, require, require_period};

/// A percentile is used once it rests on this many reads, and follows about so many.
const LEAST_SAMPLES: u64 = 64;
const MOST_SAMPLES: f64 = 4096.0;
/// When every node slows down, all savings are spent before the first copy proves futile, and could
/// overload a small fleet. Few are needed, since copies that win pay for more.
const SAVINGS_FOR_LATE_READS: f64 = 20.0;

/// Sends a second copy of a slow read. The first success wins. Writes are never hedged.
#[derive(Clone, Debug)]
pub struct Hedge {
    trigger: Trigger,
    budget: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Trigger {
    Never,
    WhenLate,
    Delay(Duration),
    Percentile(f64),
}

impl Default for Hedge {
    fn default() -> Self {
        Self { trigger: Trigger::WhenLate, budget: 0.01 }
    }
}

impl Hedge {
    /// Hedges a read that is late for its kind of operation, on another node or a new connection,
    /// and again if that copy is late too. This is the default.
    ///
    /// Copies count towards [`Retry::max_attempts`](crate::Retry::max_attempts). There are none
    /// of a read that may not be [replayed](crate::Replay), or that is long-running, as scans are.
    pub fn new() -> Self {
        Self::default()
    }

    /// Never hedges. A read that a healthy node loses then waits for its deadline.
    pub fn disabled() -> Self {
        Self { trigger: Trigger::Never, ..Self::default() }
    }

    /// Hedges any read that has had no answer for `delay`, once, on another healthy node.
    pub fn after(delay: Duration) -> Self {
        Self { trigger: Trigger::Delay(delay), budget: 0.1 }
    }

    /// Like [`after`](Self::after), for a read that has outlasted `percentile` of recent reads,
    /// such as 99.0. Hedging starts once 64 reads have been seen.
    pub fn at_percentile(percentile: f64) -> Self {
        Self { trigger: Trigger::Percentile(percentile), budget: 0.1 }
    }

    /// Hedges as a share of traffic, from 0 to 1; ten a second are allowed in any case. The default
    /// is 0.1. With [`new`](Self::new) it is 0.01, and covers only the copies that lose.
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
            Trigger::Never | Trigger::WhenLate => Ok(()),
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
    pub(super) trigger: Trigger,
    pub(super) budget: Budget,
    pub(super) hedges: AtomicU64,
    pub(super) wins: AtomicU64,
    /// For a percentile: the reads' latencies, how many were seen, and the delay that they give.
    latencies: Mutex<(Histogram, u64, Option<Duration>)>,
}

impl Hedger {
    pub(super) fn new(settings: &Hedge) -> Self {
        let savings =
            if settings.trigger == Trigger::WhenLate { SAVINGS_FOR_LATE_READS } else { SAVINGS };
        Self {
            trigger: settings.trigger,
            budget: Budget::new(settings.budget, savings),
            hedges: AtomicU64::new(0),
            wins: AtomicU64::new(0),
            latencies: Mutex::default(),
        }
    }

    /// The delay that the user chose, if it is known.
    pub(super) fn delay(&self) -> Option<Duration> {
        match self.trigger {
            Trigger::Delay(delay) => Some(delay),
            _ => self.latencies.lock().2,
        }
    }

    pub(super) fn record(&self, latency: Duration) {
        let Trigger::Percentile(percentile) = self.trigger else { return };
        let (histogram, seen, delay) = &mut *self.latencies.lock();
        histogram.add(latency.as_nanos() as u64);
        *seen += 1;
        if seen.is_multiple_of(LEAST_SAMPLES) {
            *delay = Some(Duration::from_nanos(histogram.quantile(percentile / 100.0)));
            histogram.limit_to(MOST_SAMPLES);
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
