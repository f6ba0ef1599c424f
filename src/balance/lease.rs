//! A request's claim on a node.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::clock::Nanos;
use super::context::PickRequest;
use super::gauges::thread_stripe;
use super::latency::{Class, DEFAULT_LATENESS, Expectation, LEAST_LATENESS};
use super::node::Node;
use crate::endpoint::Endpoint;

/// One request's claim on a node. It counts as load until it is finished or dropped.
///
/// Keep it until the response body ends. Dropping it is a cancellation, which says nothing of
/// the node's health; that is also the way to end a request that was refused for a quota.
#[must_use = "a lease counts as load only while it is held"]
pub struct Lease {
    node: Arc<Node>,
    /// Set if the node's weight or labels have changed since it joined.
    relabelled: Option<Endpoint>,
    key: Option<u64>,
    timed_from: Option<Nanos>,
    class: Class,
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
        let PickRequest { key, class, is_supervised, .. } = *request;
        if class != Class::LongRunning && !is_supervised {
            node.expect_reply(key);
        }
        node.gauges.note_traffic();
        let timed_from = (sampled && class != Class::LongRunning).then(|| node.gauges.clock.now());
        let relabelled = node.relabelled();
        Self { node: Arc::clone(node), relabelled, key, timed_from, class, stripe, hops: 0 }
    }

    /// The node to send the request to.
    #[inline]
    pub fn endpoint(&self) -> &Endpoint {
        self.relabelled.as_ref().unwrap_or(self.node.endpoint())
    }

    /// How many nodes a ring with bounded load passed over for being too busy.
    pub fn hops(&self) -> u32 {
        self.hops
    }

    /// Ends the request, and tells the balancer how it went.
    #[inline]
    pub fn finish(mut self, outcome: Outcome) {
        self.report(outcome);
    }

    /// Tells the balancer how the request has gone so far, while it goes on counting as load.
    ///
    /// Call this at the head of a response that stays open, such as a stream. From then on its
    /// duration is not held against the node. A later failure can still be reported.
    #[inline]
    pub fn report(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Success => {
                self.mark_answered();
                self.node.count_success();
            }
            Outcome::Failure => {
                self.node.count_failure();
                self.node.blame(self.key);
            }
            Outcome::Unreachable => self.node.count_refusal(),
        }
        self.timed_from = None;
    }

    /// Records the latency of an answer whose outcome may not be known yet.
    #[inline]
    pub(crate) fn mark_answered(&mut self) {
        self.node.forget_unanswered();
        if let Some(start) = self.timed_from.take() {
            self.node.add_sample(self.class, self.node.gauges.clock.now().saturating_sub(start));
        }
    }

    #[inline]
    pub(crate) fn timed_from(&self) -> Option<Nanos> {
        self.timed_from
    }

    /// Notes that the answer is overdue.
    pub(crate) fn mark_late(&self) {
        self.node.expect_reply(self.key);
    }

    /// Holds it against the node that the request was given up unanswered.
    pub(crate) fn mark_abandoned(&self, was_answered_elsewhere: bool) {
        self.node.blame(self.key.filter(|_| !was_answered_elsewhere));
    }

    /// Leaves the time so far out of the latency, as when it went on opening a connection.
    pub(crate) fn restart_timing(&mut self) {
        self.timed_from = self.timed_from.map(|_| self.node.gauges.clock.now());
    }

    /// Takes no latency from this request if `is_distorted`, which is asked only if it is timed.
    #[inline]
    pub(crate) fn stop_timing_if(&mut self, is_distorted: impl FnOnce() -> bool) {
        self.timed_from.take_if(|_| is_distorted());
    }

    /// What such a request usually takes on this node, or the round trip if that is unknown.
    #[inline]
    pub(crate) fn usual_latency(&self) -> Duration {
        let usual = self.expectation().and_then(Expectation::usual).unwrap_or(0);
        Duration::from_nanos(usual + self.node.round_trip().unwrap_or(0))
    }

    /// The wait from which giving up says something of the node.
    pub(crate) fn unusual_after(&self) -> Duration {
        (2 * self.usual_latency()).max(Duration::from_nanos(LEAST_LATENESS))
    }

    /// When such a request is late on this node. A long-running one never is.
    pub(crate) fn late_after(&self, is_connected: bool) -> Option<Duration> {
        let late = self.expectation()?.late().unwrap_or(DEFAULT_LATENESS);
        // A connection takes up to three round trips with TLS, and may wait for another's.
        let round_trips = if is_connected { 2 } else { 6 };
        let distance = self.node.round_trip().map_or(DEFAULT_LATENESS, |time| round_trips * time);
        Some(Duration::from_nanos(late + distance))
    }

    #[inline]
    fn expectation(&self) -> Option<&Expectation> {
        self.node.gauges.expectations.get(self.class as usize)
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
