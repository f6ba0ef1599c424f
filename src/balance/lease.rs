//! A request's claim on a node.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::clock::{Nanos, nanos};
use super::context::PickRequest;
use super::latency::{Class, DEFAULT_LATENESS, Expectation, LEAST_LATENESS};
use super::node::{Node, Sample};
use crate::endpoint::Endpoint;
use crate::sync::thread_stripe;

/// One request's claim on a node. It counts as load until it is finished or dropped.
///
/// Keep it until the response body ends. Dropping it is a cancellation, which says nothing of
/// the node's health; that is also the way to end a request that was refused for a quota.
#[must_use = "a lease counts as load only while it is held"]
pub struct Lease {
    target: LeasedEndpoint,
    key: Option<u64>,
    timed_from: Option<Nanos>,
    /// The node's count when the request began.
    ejections: u32,
    class: Class,
    stripe: u8,
    /// Whether the node had just failed when the request began.
    follows_failure: bool,
    is_miss: bool,
    is_error: bool,
    is_stream: AtomicBool,
    pub(super) hops: u32,
}

/// A lease's endpoint, kept by way of its node. The request has that node's cache line already,
/// while a clone of the endpoint would take another from the thread that last used it.
#[derive(Clone)]
pub(crate) struct LeasedEndpoint {
    node: Arc<Node>,
    /// Set if the node's weight or labels have changed since it joined.
    relabelled: Option<Endpoint>,
}

impl LeasedEndpoint {
    #[inline]
    pub(crate) fn get(&self) -> &Endpoint {
        self.relabelled.as_ref().unwrap_or(self.node.endpoint())
    }
}

/// It gives access to nothing that changes.
impl UnwindSafe for LeasedEndpoint {}
impl RefUnwindSafe for LeasedEndpoint {}

impl fmt::Debug for LeasedEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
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
        Self {
            target: LeasedEndpoint { node: Arc::clone(node), relabelled: node.relabelled() },
            ejections: node.ejections.load(Relaxed),
            key,
            timed_from,
            class,
            stripe,
            follows_failure: node.has_just_failed(),
            is_miss: false,
            is_error: false,
            is_stream: AtomicBool::new(false),
            hops: 0,
        }
    }

    /// The node to send the request to.
    #[inline]
    pub fn endpoint(&self) -> &Endpoint {
        self.target.get()
    }

    /// How many nodes a ring with bounded load passed over for being too busy.
    pub fn hops(&self) -> u32 {
        self.hops
    }

    /// How long to wait before a second copy of a read is worth sending: about twice what nearly
    /// all requests take. `None` for a long-running lease.
    pub fn hedge_delay(&self) -> Option<Duration> {
        let late = self.expectation()?.late().unwrap_or(DEFAULT_LATENESS);
        Some(Duration::from_nanos(late + 2 * self.node().round_trip().unwrap_or(0)))
    }

    /// Says whether the node's cache had the answer, for its [hit ratio](crate::NodeStats::hit_ratio).
    /// A miss is never taken for slowness. Call this once, before the outcome is reported.
    pub fn note_cache_miss(&mut self, is_miss: bool) {
        self.is_miss = is_miss;
        let count = if is_miss { &self.node().cache_misses } else { &self.node().cache_hits };
        count.fetch_add(1, Relaxed);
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
                self.node().count_success();
                if self.follows_failure {
                    self.node().has_just_failed.store(false, Relaxed);
                }
            }
            Outcome::Failure => {
                self.node().count_failure();
                self.blame(self.key);
            }
            Outcome::Unreachable => self.node().count_refusal(),
        }
        self.timed_from = None;
    }

    /// Notes whether the answer is an error that is no failure of the node, such as 404.
    /// `is_error` is asked only if the request is timed.
    #[inline]
    pub(crate) fn note_error_if(&mut self, is_error: impl FnOnce() -> bool) {
        self.is_error = self.timed_from.is_some() && is_error();
    }

    /// Records the latency of an answer whose outcome may not be known yet.
    #[inline]
    pub(crate) fn mark_answered(&mut self) {
        self.node().forget_unanswered();
        if let Some(start) = self.timed_from.take() {
            let latency = self.node().gauges.clock.now().saturating_sub(start);
            let Self { class, is_miss, is_error, .. } = *self;
            self.node().add_sample(Sample { class, latency, is_miss, is_error });
        }
    }

    #[inline]
    pub(crate) fn timed_from(&self) -> Option<Nanos> {
        self.timed_from
    }

    /// Notes that the response may stay open, so that its silence brings no probes.
    pub(crate) fn mark_stream(&self) {
        if !self.is_stream.swap(true, Relaxed) {
            self.node().streams.fetch_add(1, Relaxed);
        }
    }

    /// Notes that the answer is overdue.
    pub(crate) fn mark_late(&self) {
        self.node().expect_reply(self.key);
    }

    /// Notes that the response's body has been silent for longer than others are.
    pub(crate) fn mark_body_late(&self) {
        self.node().late_bodies.fetch_add((!self.predates_ejection()).into(), Relaxed);
    }

    /// Holds it against the node that the request was given up unanswered.
    pub(crate) fn mark_abandoned(&self, was_answered_elsewhere: bool) {
        if !self.node().may_have_backlog() {
            self.blame(self.key.filter(|_| !was_answered_elsewhere));
        }
    }

    /// Holds it against the node that the response's body has stopped. No queue explains that.
    pub(crate) fn mark_stalled(&self) {
        self.blame(self.key);
    }

    pub(crate) fn blame(&self, key: Option<u64>) {
        if !self.predates_ejection() {
            self.time_failure();
            self.node().blame(key);
        }
    }

    /// Records how long a failed request had waited, which tells a timeout from a prompt error.
    pub(crate) fn time_failure(&self) {
        if let Some(start) = self.timed_from {
            let waited = self.node().gauges.clock.now().saturating_sub(start);
            self.node().failed_after.store(waited, Relaxed);
        }
    }

    /// Whether the node has been ejected since the request began. Its failure is then old evidence:
    /// requests that were lost long ago would otherwise eject a recovered node again and again.
    pub(crate) fn predates_ejection(&self) -> bool {
        self.node().ejections.load(Relaxed) != self.ejections
    }

    /// Leaves the time so far out of the latency, as when it went on opening a connection.
    pub(crate) fn restart_timing(&mut self) {
        self.timed_from = self.timed_from.map(|_| self.node().gauges.clock.now());
    }

    /// Notes that the request has just gone unpolled for `pause`. Others will have piled up too.
    pub(crate) fn note_pause(&self, pause: Duration) {
        self.node().gauges.expect_backlog(nanos(pause));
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
        Duration::from_nanos(usual + self.node().round_trip().unwrap_or(0))
    }

    /// The wait from which giving up says something of the node.
    pub(crate) fn unusual_after(&self) -> Duration {
        (2 * self.usual_latency()).max(Duration::from_nanos(LEAST_LATENESS))
    }

    /// A shorter wait may be a cache miss, and says nothing against the node.
    pub(crate) fn miss_allowance(&self) -> Duration {
        Duration::from_nanos(self.node().miss_allowance.load(Relaxed))
    }

    /// When such a request is late on this node. A long-running one never is.
    pub(crate) fn late_after(&self, is_connected: bool) -> Option<Duration> {
        let late = self.expectation()?.late().unwrap_or(DEFAULT_LATENESS);
        // A connection takes up to three round trips with TLS, and may wait for another's.
        let round_trips = if is_connected { 2 } else { 6 };
        let distance = self.node().round_trip().map_or(DEFAULT_LATENESS, |time| round_trips * time);
        Some(Duration::from_nanos(late + distance))
    }

    /// Notes that the response's body has gone on after being silent for `pause`.
    pub(crate) fn note_body_pause(&self, pause: Duration) {
        self.node().gauges.body_pause.note(nanos(pause));
    }

    /// After how long a silence the response's body is late. `None` until any body has ended.
    pub(crate) fn body_late_after(&self) -> Option<Duration> {
        let late =
            self.node().gauges.body_pause.late()? + 2 * self.node().round_trip().unwrap_or(0);
        Some(Duration::from_nanos(late).max(self.miss_allowance()))
    }

    #[inline]
    fn expectation(&self) -> Option<&Expectation> {
        self.node().gauges.expectations.get(self.class as usize)
    }

    #[inline]
    pub(crate) fn keep_endpoint(&self) -> LeasedEndpoint {
        self.target.clone()
    }

    #[inline]
    pub(crate) fn node(&self) -> &Arc<Node> {
        &self.target.node
    }
}

impl Drop for Lease {
    #[inline]
    fn drop(&mut self) {
        if *self.is_stream.get_mut() {
            self.node().streams.fetch_sub(1, Relaxed);
        }
        self.node().requests.end(&self.node().gauges.in_flight, self.stripe);
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lease").field(self.endpoint()).finish()
    }
}
