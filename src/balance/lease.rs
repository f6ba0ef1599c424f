//! A request's claim on a node.

use std::fmt;
use std::sync::Arc;

use super::clock::Nanos;
use super::context::{Pace, PickRequest};
use super::gauges::thread_stripe;
use super::node::Node;
use crate::endpoint::Endpoint;

/// One request's claim on a node. It counts as load until it is finished or dropped.
///
/// Keep it until the response body ends. Dropping it is a cancellation, which says nothing of
/// the node's health; that is also the way to end a request that was refused for a quota.
#[must_use = "a lease counts as load only while it is held"]
pub struct Lease {
    node: Arc<Node>,
    key: Option<u64>,
    timed_from: Option<Nanos>,
    stripe: u8,
    pub(super) hops: u32,
}

/// How a request ended, as far as the node is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The node did its job. That includes answers such as 404.
    Success,
    /// A server error, a broken connection or a timeout.
    Failure,
    /// No connection could be made.
    Unreachable,
}

impl Lease {
    #[inline]
    pub(crate) fn new(node: &Arc<Node>, request: &PickRequest<'_>) -> Self {
        let stripe = thread_stripe();
        let sampled = node.begin(stripe);
        let is_telling = request.pace != Pace::Long;
        if is_telling {
            node.expect_reply(request.key, request.pace == Pace::Brief);
        }
        node.gauges.note_traffic();
        let timed_from = (sampled && is_telling).then(|| node.gauges.clock.now());
        Self { node: Arc::clone(node), key: request.key, timed_from, stripe, hops: 0 }
    }

    /// The node to send the request to.
    #[inline]
    pub fn endpoint(&self) -> &Endpoint {
        self.node.endpoint()
    }

    /// How many nodes a ring with bounded load passed over for being too busy.
    pub fn hops(&self) -> u32 {
        self.hops
    }

    /// Ends the request, and tells the balancer how it went.
    #[inline]
    pub fn finish(self, outcome: Outcome) {
        match outcome {
            Outcome::Success => self.succeed(),
            Outcome::Failure => {
                self.node.count_failure();
                self.node.blame(self.key);
            }
            Outcome::Unreachable => self.node.count_refusal(),
        }
    }

    /// Records a good answer, while the lease goes on counting as load.
    #[inline]
    pub(crate) fn succeed(&self) {
        let since = |start| self.node.gauges.clock.now().saturating_sub(start);
        self.node.count_success(self.timed_from.map(since));
    }

    pub(crate) fn node(&self) -> &Arc<Node> {
        &self.node
    }
}

impl Drop for Lease {
    #[inline]
    fn drop(&mut self) {
        self.node.requests.end(&self.node.gauges.in_flight, self.stripe);
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lease").field(self.endpoint()).finish()
    }
}
