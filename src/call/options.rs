//! What one request can choose for itself.

use std::fmt;
use std::time::Duration;

use crate::balance::hash_key;
use crate::error::LONGEST_PERIOD;

/// Settings for one request. They can travel in an `http::Request`'s extensions.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct RequestOptions {
    pub(crate) key: Option<u64>,
    pub(crate) idempotent: Option<bool>,
    pub(crate) deadline: Option<Duration>,
    pub(crate) is_long_running: bool,
}

impl RequestOptions {
    /// Leaves everything to the client's settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// The key by which a [`Ring`](crate::Ring) places the request.
    #[must_use]
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.key = Some(hash_key(key.as_ref()));
        self
    }

    /// Whether the request may be sent again when it may have run already. This overrides the
    /// client's own judgement and its [`Replay`](crate::Replay) policy.
    #[must_use]
    pub fn idempotent(mut self, idempotent: bool) -> Self {
        self.idempotent = Some(idempotent);
        self
    }

    /// The time allowed for the whole call, in place of the client's deadline.
    #[must_use]
    pub fn deadline(mut self, limit: Duration) -> Self {
        self.deadline = Some(limit);
        self
    }

    /// Says that the request is slow by nature, as a report or a long poll is, so that its
    /// duration is not held against the node, and it is not hedged by default.
    #[must_use]
    pub fn long_running(mut self) -> Self {
        self.is_long_running = true;
        self
    }
}

/// Leaves out the key, which is users' data.
impl fmt::Debug for RequestOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestOptions")
            .field("idempotent", &self.idempotent)
            .field("deadline", &self.deadline)
            .field("long_running", &self.is_long_running)
            .finish_non_exhaustive()
    }
}

/// Whether the time that a call has left is a real limit. One with none is given the longest period.
pub(super) fn is_deadline(time_left: Duration) -> bool {
    time_left < LONGEST_PERIOD / 2
}
