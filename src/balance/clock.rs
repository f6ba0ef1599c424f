//! Time, handed in from outside.

use std::time::Duration;

/// Nanoseconds, either a span or a time since the clock's own origin.
pub(crate) type Nanos = u64;

pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000 * MILLISECOND;

pub(crate) trait Clock: Send + Sync {
    fn now(&self) -> Nanos;
}

pub(crate) fn nanos(span: Duration) -> Nanos {
    span.as_nanos().try_into().unwrap_or(Nanos::MAX)
}
