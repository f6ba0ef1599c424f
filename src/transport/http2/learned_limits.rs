//! The limits that a server does not announce, learned from its connections.
//!
//! nginx and others take a fixed number of requests on a connection. Each stream beyond that costs
//! its caller a round trip. If the server has closed by then, it also resets the connection, and so
//! destroys the replies that the server had yet to send.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use arc_swap::ArcSwapOption;
use tokio::time::Instant;

/// Shared by one node's connections. A race between them only delays what is learned.
#[derive(Default)]
pub(super) struct LearnedLimits {
    /// How many connections the server has closed because they pinged too much.
    pub(super) ping_complaints: AtomicU32,
    /// How many requests a connection may carry, or 0 if no limit is known.
    requests: AtomicUsize,
    /// How many the server had taken on the last connection where it turned one away.
    last_taken: AtomicUsize,
    /// A node that chose HTTP/1.1 is not asked again until then.
    pub(super) http1_until: ArcSwapOption<Instant>,
}

impl LearnedLimits {
    pub(super) fn requests(&self) -> usize {
        match self.requests.load(Relaxed) {
            0 => usize::MAX,
            limit => limit,
        }
    }

    /// A restart also ends a connection, but seldom twice in a row at the same count.
    pub(super) fn note_goaway_after(&self, taken: usize) {
        if self.last_taken.swap(taken, Relaxed) == taken {
            self.requests.store(taken, Relaxed);
        }
    }

    pub(super) fn forget_request_limit(&self) {
        self.requests.store(0, Relaxed);
        self.last_taken.store(0, Relaxed);
    }
}
