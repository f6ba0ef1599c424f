//! How far the servers' clocks are ahead of ours. They refuse a signature that is 15 minutes off.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::DATE;

/// A smaller change cannot be why a signature was refused.
const LEAST_CHANGE_SECONDS: u64 = 240;

/// In seconds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Skew(i64);

impl Skew {
    pub(super) fn apply(self, time: SystemTime) -> SystemTime {
        let span = Duration::from_secs(self.0.unsigned_abs());
        if self.0 >= 0 { time.checked_add(span) } else { time.checked_sub(span) }.unwrap_or(time)
    }
}

#[derive(Default)]
pub(super) struct SkewEstimate(AtomicI64);

impl SkewEstimate {
    pub(super) fn get(&self) -> Skew {
        Skew(self.0.load(Relaxed))
    }

    /// Reads the `Date` of a reply that has refused a signature.
    pub(super) fn learn(&self, reply: &HeaderMap, now: SystemTime) {
        let date =
            reply.get(DATE).and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
        let Some(difference) = date.map(|date| date.duration_since(now)) else { return };
        let seconds = difference.map_or_else(
            |behind| -(behind.duration().as_secs() as i64),
            |ahead| ahead.as_secs() as i64,
        );
        if seconds.abs_diff(self.get().0) >= LEAST_CHANGE_SECONDS {
            tracing::warn!(
                seconds,
                "the server's clock differs from ours; signatures now follow it"
            );
            self.0.store(seconds, Relaxed);
        }
    }
}
