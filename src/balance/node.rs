//! One node's live state: what leases count, and what the monitor has concluded.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::clock::{Nanos, nanos};
use super::gauges::{Gauge, Gauges};
use super::latency::Class;
use crate::endpoint::Endpoint;
use crate::sync::NodeRequests;

/// The `settled_at` of a node that is still fading in.
pub(super) const UNSETTLED: Nanos = Nanos::MAX;
/// Latencies kept between two ticks. Any more are dropped.
const MAX_SAMPLES: usize = 16;

/// Which requests a node takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gate {
    Open,
    /// One read, as a trial.
    OneRead,
    /// One request of any kind, as a trial.
    OneRequest,
    /// Only what no healthy node can take.
    Closed,
    /// Only what no other node can take, since it would wait in vain.
    Hung,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProbeResult {
    Passed,
    /// No connection could be made.
    Refused,
    /// A bad status, no answer, or trouble of our own.
    Failed,
}

/// One timed answer.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) class: Class,
    pub(super) latency: Nanos,
    /// Whether the user has said that it was a cache miss.
    pub(super) is_miss: bool,
    /// Whether it was an error that is no failure of the node, such as 404.
    pub(super) is_error: bool,
}

/// What each request writes comes first, beside the `Arc`'s count, and then what a pick reads. So a
/// request seldom takes more than one cache line from another thread.
#[repr(C)]
pub(crate) struct Node {
    pub(super) requests: NodeRequests,
    successes: AtomicU32,
    /// Replies that fell due since the last one came. Repeats of one key count once.
    unanswered: AtomicU32,
    pub(super) gauges: Arc<Gauges>,
    /// Load that fast failures would otherwise hide, in requests.
    pub(super) penalty: Gauge,
    /// The share of its requests that go elsewhere because it is slow.
    pub(super) diverted_share: Gauge,
    /// The share of its keys that the cache-aware ring gives to their next owners.
    pub(super) offloaded_share: Gauge,
    gate: AtomicU8,
    is_relabelled: AtomicBool,
    /// Set when it is blamed for a failure, until a request that begins after that succeeds.
    pub(super) has_just_failed: AtomicBool,
    last_key: AtomicU32,
    /// A request is timed if its number has none of these bits, which saves reading the clock.
    pub(super) timing_mask: AtomicU32,
    /// How often it has been ejected, or its failures have moved keys instead. It wraps.
    pub(super) ejections: AtomicU32,

    other_replies: AtomicU32,
    faults: AtomicU32,
    refusals: AtomicU32,
    pub(super) late_bodies: AtomicU32,
    /// Requests only ever try this lock, so they never wait for it.
    samples: Mutex<Vec<Sample>>,
    /// The shortest time that a connection has taken to open, since noise only ever adds to it.
    round_trip: AtomicU64,
    failed_keys: [AtomicU64; 4],
    /// The requests in flight that have had their answer, and may be silent for any time.
    pub(super) streams: AtomicU32,
    pub(super) failures: AtomicU64,
    /// How long the last timed request that failed had waited.
    pub(super) failed_after: AtomicU64,
    pub(crate) cache_hits: AtomicU64,
    pub(crate) cache_misses: AtomicU64,
    /// How long an answer may take for being a cache miss. Zero unless a ring places the keys.
    pub(super) miss_allowance: AtomicU64,
    pub(super) fails_checks: AtomicBool,
    /// The last `Retry-After` of a failure that may be the node's.
    pub(super) retry_after: AtomicU64,
    pub(crate) probe_result: Mutex<Option<ProbeResult>>,
    /// While the node is hung, the requests that have waited for less are better off elsewhere.
    pub(super) aborts_below: AtomicU64,

    pub(super) occupancy: Gauge,
    pub(super) latency_ratio: Gauge,
    /// How long it takes over a request, as a multiple of the usual for the same work.
    pub(super) service_time: Gauge,
    /// How many of its requests in flight usually only wait, as for an origin.
    pub(super) waiting: Gauge,
    /// The share of its keys that the node takes while it fades in.
    pub(super) share: Gauge,
    /// While the node fades in, its share at each time that others joined.
    pub(super) past_shares: ArcSwapOption<Vec<(Nanos, f64)>>,
    pub(super) joined_at: Nanos,
    pub(super) settled_at: AtomicU64,

    endpoint: Endpoint,
    /// The endpoint as it is listed now, once that has differed in weight or labels.
    relabelled: ArcSwapOption<Endpoint>,
}

/// What happened at a node between two ticks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Activity {
    pub(super) started: u32,
    pub(super) in_flight: u32,
    pub(super) streams: u32,
    pub(super) unanswered: u32,
    pub(super) successes: u32,
    pub(super) replies: u32,
    pub(super) faults: u32,
    pub(super) refusals: u32,
    pub(super) late_bodies: u32,
    /// How long the faults had waited, as far as is known. Zero if there were none.
    pub(super) failed_after: Nanos,
    /// The rest are worked out from the samples.
    pub(super) timed: u32,
    pub(super) slow: u32,
    /// The answers that the user has said were cache misses. They are never slow.
    pub(super) known_misses: u32,
    /// Those, and the answers that are taken for misses by their latency.
    pub(super) misses: u32,
    pub(super) miss_latency_sum: Nanos,
    pub(super) latency_sum: Nanos,
    /// The part of `latency_sum` that the node is taken to have worked, and not waited.
    pub(super) work_sum: Nanos,
}

impl Activity {
    /// Requests whose reply fell due after the last one came, and that are still waiting.
    pub(super) fn backlog(self) -> u32 {
        self.unanswered.min(self.in_flight)
    }
}

impl Node {
    /// A node that is out of the running total until the monitor counts it in.
    pub(super) fn new(endpoint: Endpoint, gauges: Arc<Gauges>, now: Nanos) -> Self {
        Self {
            requests: NodeRequests::excluded(),
            gauges,
            penalty: Gauge::new(0.0),
            diverted_share: Gauge::new(0.0),
            offloaded_share: Gauge::new(0.0),
            gate: AtomicU8::new(Gate::Open as u8),
            is_relabelled: AtomicBool::new(false),
            has_just_failed: AtomicBool::new(false),
            unanswered: AtomicU32::new(0),
            last_key: AtomicU32::new(0),
            timing_mask: AtomicU32::new(0),
            successes: AtomicU32::new(0),
            ejections: AtomicU32::new(0),
            other_replies: AtomicU32::new(0),
            faults: AtomicU32::new(0),
            refusals: AtomicU32::new(0),
            late_bodies: AtomicU32::new(0),
            samples: Mutex::new(Vec::with_capacity(MAX_SAMPLES)),
            round_trip: AtomicU64::new(Nanos::MAX),
            failed_keys: Default::default(),
            streams: AtomicU32::new(0),
            failures: AtomicU64::new(0),
            failed_after: AtomicU64::new(0),
            cache_hits: AtomicU64::new(0),
            cache_misses: AtomicU64::new(0),
            miss_allowance: AtomicU64::new(0),
            fails_checks: AtomicBool::new(false),
            retry_after: AtomicU64::new(0),
            probe_result: Mutex::new(None),
            aborts_below: AtomicU64::new(0),
            occupancy: Gauge::new(0.0),
            latency_ratio: Gauge::new(1.0),
            service_time: Gauge::new(1.0),
            waiting: Gauge::new(0.0),
            share: Gauge::new(1.0),
            past_shares: ArcSwapOption::empty(),
            joined_at: now,
            settled_at: AtomicU64::new(0),
            endpoint,
            relabelled: ArcSwapOption::empty(),
        }
    }

    /// With the weight and labels that it had when it joined.
    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// With the weight and labels that it has now.
    pub(crate) fn labelled_endpoint(&self) -> Endpoint {
        self.relabelled().unwrap_or_else(|| self.endpoint.clone())
    }

    #[inline]
    pub(super) fn relabelled(&self) -> Option<Endpoint> {
        self.is_relabelled.load(Relaxed).then(|| self.relabelled.load().as_deref().cloned())?
    }

    pub(super) fn relabel(&self, listed: &Endpoint) {
        if *listed != self.labelled_endpoint() {
            self.relabelled.store(Some(Arc::new(listed.clone())));
            self.is_relabelled.store(*listed != self.endpoint, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn in_flight(&self) -> u32 {
        self.requests.in_flight()
    }

    /// Whether it gets so many requests that only some are timed: over about 1,600 a second.
    #[inline]
    pub(crate) fn is_busy(&self) -> bool {
        self.timing_mask.load(Relaxed) != 0
    }

    #[inline]
    pub(crate) fn aborts_request_of(&self, age: Duration) -> bool {
        nanos(age) < self.aborts_below.load(Relaxed)
    }

    #[inline]
    pub(crate) fn has_just_failed(&self) -> bool {
        self.has_just_failed.load(Relaxed)
    }

    /// Whether its fade-in is over, if it had one.
    #[inline]
    pub(super) fn is_settled(&self) -> bool {
        self.settled_at.load(Relaxed) != UNSETTLED
    }

    pub(crate) fn offloaded_share(&self) -> f64 {
        self.offloaded_share.get()
    }

    /// Keeps the node out of rotation for as long as its active checks fail.
    pub(crate) fn set_fails_checks(&self, fails: bool) {
        if self.fails_checks.swap(fails, Relaxed) != fails {
            // An idle monitor is woken, so that the next request already sees the change.
            self.gauges.note_traffic();
        }
    }

    /// Whether the node is out of rotation while a better one is in it.
    pub(crate) fn is_bypassed(&self) -> bool {
        self.gate() != Gate::Open
            && self.gauges.capacity.get() > 0.0
            && !self.gauges.is_panic.load(Relaxed)
    }

    /// Whether a wait for an answer is no evidence against it. Under overload, or after a pause of
    /// our own, any node may have a queue that is longer than the deadline.
    pub(crate) fn may_have_backlog(&self) -> bool {
        self.gauges.is_overloaded() || self.gauges.has_backlog_at(self.gauges.clock.now())
    }

    /// `None` until a client has connected.
    pub(super) fn round_trip(&self) -> Option<Nanos> {
        Some(self.round_trip.load(Relaxed)).filter(|&time| time != Nanos::MAX)
    }

    #[inline]
    pub(crate) fn note_round_trip(&self, time: Duration) {
        if nanos(time) < self.round_trip.load(Relaxed) {
            self.round_trip.fetch_min(nanos(time), Relaxed);
        }
    }

    pub(crate) fn note_retry_after(&self, wait: Duration) {
        self.retry_after.store(nanos(wait), Relaxed);
    }

    #[inline]
    pub(super) fn gate(&self) -> Gate {
        match self.gate.load(Relaxed) {
            0 => Gate::Open,
            1 => Gate::OneRead,
            2 => Gate::OneRequest,
            3 => Gate::Closed,
            _ => Gate::Hung,
        }
    }

    pub(super) fn set_gate(&self, gate: Gate) {
        self.gate.store(gate as u8, Relaxed);
    }

    pub(super) fn replace_gate(&self, from: Gate, to: Gate) {
        // Losing the race means that a pick or the monitor has moved the gate on already.
        let _ = self.gate.compare_exchange(from as u8, to as u8, Relaxed, Relaxed);
    }

    /// Counts a request in, and says whether to time it.
    #[inline]
    pub(super) fn begin(&self, stripe: u8) -> bool {
        let (number, is_excluded) = self.requests.begin(&self.gauges.in_flight, stripe);
        if is_excluded && let trial @ (Gate::OneRead | Gate::OneRequest) = self.gate() {
            self.replace_gate(trial, Gate::Closed);
        }
        number & self.timing_mask.load(Relaxed) == 0
    }

    /// Moves the node's requests into or out of the running total. Only the monitor calls this.
    pub(super) fn set_excluded(&self, excluded: bool) {
        self.requests.set_excluded(&self.gauges.in_flight, excluded);
    }

    /// Notes that a reply is due. A lost update here only delays a suspicion.
    #[inline]
    pub(super) fn expect_reply(&self, key: Option<u64>) {
        let unanswered = self.unanswered.load(Relaxed);
        if let Some(key) = key {
            if unanswered > 0 && self.last_key.load(Relaxed) == key as u32 {
                return;
            }
            self.last_key.store(key as u32, Relaxed);
        }
        self.unanswered.store(unanswered.saturating_add(1), Relaxed);
    }

    #[inline]
    pub(super) fn forget_unanswered(&self) {
        self.unanswered.store(0, Relaxed);
    }

    pub(super) fn add_sample(&self, sample: Sample) {
        if let Some(mut samples) = self.samples.try_lock()
            && samples.len() < MAX_SAMPLES
        {
            samples.push(sample);
        }
    }

    pub(super) fn take_samples(&self, into: &mut Vec<Sample>) {
        into.append(&mut self.samples.lock());
    }

    #[inline]
    pub(super) fn count_success(&self) {
        self.forget_unanswered();
        self.successes.fetch_add(1, Relaxed);
    }

    /// Counts a bad reply for the statistics. Only [`Node::blame`] holds it against the node.
    pub(crate) fn count_failure(&self) {
        self.forget_unanswered();
        self.other_replies.fetch_add(1, Relaxed);
        self.failures.fetch_add(1, Relaxed);
    }

    /// Like [`Node::count_failure`], for a request that got no reply.
    pub(crate) fn count_timeout(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
        self.failures.fetch_add(1, Relaxed);
    }

    /// Holds a failure against the node and says so, unless its key failed here lately: one bad
    /// partition fails wherever it is sent.
    pub(crate) fn blame(&self, key: Option<u64>) -> bool {
        let is_blamed = key.is_none_or(|key| self.slot_for(key).swap(key, Relaxed) != key);
        self.faults.fetch_add(is_blamed.into(), Relaxed);
        self.has_just_failed.fetch_or(is_blamed, Relaxed);
        is_blamed
    }

    pub(super) fn failed_on(&self, key: u64) -> bool {
        self.slot_for(key).load(Relaxed) == key
    }

    fn slot_for(&self, key: u64) -> &AtomicU64 {
        &self.failed_keys[key as usize % self.failed_keys.len()]
    }

    /// Takes what was counted since the node had begun `started_before` requests.
    pub(super) fn take_activity(&self, started_before: u32) -> Activity {
        // Reading first leaves an idle node's cache lines unwritten.
        let take = |count: &AtomicU32| {
            if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) }
        };
        let (successes, faults) = (take(&self.successes), take(&self.faults));
        Activity {
            started: self.requests.started().wrapping_sub(started_before),
            in_flight: self.in_flight(),
            streams: self.streams.load(Relaxed),
            unanswered: self.unanswered.load(Relaxed),
            successes,
            replies: successes.saturating_add(take(&self.other_replies)),
            faults,
            failed_after: if faults > 0 { self.failed_after.swap(0, Relaxed) } else { 0 },
            refusals: take(&self.refusals),
            late_bodies: take(&self.late_bodies),
            ..Activity::default()
        }
    }
}
