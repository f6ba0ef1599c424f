//! What one pick can ask for.

use std::fmt;

use super::context::PickRequest;
use super::hash_key;
use super::latency::Class;
use crate::endpoint::Endpoint;

/// Options for [`Balancer::pick_with`](crate::Balancer::pick_with).
#[derive(Clone, Copy, Default)]
pub struct PickOptions<'a>(pub(crate) PickRequest<'a>);

impl<'a> PickOptions<'a> {
    /// A first attempt with no key.
    pub fn new() -> Self {
        Self::default()
    }

    /// The key by which a [`Ring`](crate::Ring) places the request.
    #[must_use]
    #[inline]
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.0.key = Some(hash_key(key.as_ref()));
        self
    }

    /// Leaves out the nodes that the request has tried.
    #[must_use]
    #[inline]
    pub fn avoiding(mut self, tried: &'a [Endpoint]) -> Self {
        self.0.tried = tried;
        self
    }

    /// Says that the lease is held for long by nature, as for a stream. It counts as load, but
    /// its duration is not held against the node.
    #[must_use]
    pub fn long_running(mut self) -> Self {
        self.0.class = Class::LongRunning;
        self
    }
}

/// Leaves out the key, which is users' data.
impl fmt::Debug for PickOptions<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PickOptions").field("avoiding", &self.0.tried).finish_non_exhaustive()
    }
}
