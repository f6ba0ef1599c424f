//! What a pause in a streamed body says of its node.

use std::time::Duration;

use tokio::time::Instant;

use super::pending::Stopwatch;
use crate::balance::{DEFAULT_LATENESS, Lease};

/// A late body is a failure only after this long, since some bodies pause by nature.
const SHORTEST_STALL: Duration = Duration::from_nanos(DEFAULT_LATENESS);

/// One wait for the next piece of a body.
pub(super) struct Silence {
    pub(super) since: Instant,
    stopwatch: Stopwatch,
    is_late: bool,
}

impl Silence {
    pub(super) fn start(now: Instant) -> Self {
        Self { since: now, stopwatch: Stopwatch::start(now, Duration::ZERO), is_late: false }
    }

    /// Marks the lease once the body is late, and again once it has stalled, so that other requests
    /// avoid the node while the reader waits on. Says when to check again, until it has stalled.
    pub(super) fn check(&mut self, lease: &Lease, now: Instant) -> Option<Instant> {
        if now >= self.stopwatch.step_ends {
            let late_after = lease.body_late_after();
            self.stopwatch.next_step(now, late_after);
            if late_after.is_some_and(|late| self.stopwatch.waited >= late) {
                if !std::mem::replace(&mut self.is_late, true) {
                    lease.mark_body_late();
                }
                if self.stopwatch.waited >= SHORTEST_STALL {
                    lease.mark_stalled();
                    return None;
                }
            }
        }
        Some(self.stopwatch.step_ends)
    }
}
