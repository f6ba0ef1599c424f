//! One node's live state: what leases count, and what the monitor has concluded.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use arc_swap::ArcSwapOption;

use super::clock::Nanos;
use super::gauges::{Gauge, Gauges};
use crate::endpoint::Endpoint;
use crate::sync::NodeRequests;

/// The bit of `Node::unanswered` that says that one of those requests is brief.
const BRIEF: u32 = 1 << 31;

/// The `settled_at` of a node that is still fading in.
pub(super) const UNSETTLED: Nanos = Nanos::MAX;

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

/// What a pick touches comes first, to share a cache line.
#[repr(C)]
pub(crate) struct Node {
    pub(super) requests: NodeRequests,
    pub(super) gauges: Arc<Gauges>,
    /// Load that fast failures would otherwise hide, in requests. Below zero, it invites reads.
    pub(super) penalty: Gauge,
    gate: AtomicU8,
    /// Requests begun since the last reply. Repeats of one key count once.
    unanswered: AtomicU32,
    last_key: AtomicU32,
    /// A request is timed if its number has none of these bits, which spares the clock.
    pub(super) timing_mask: AtomicU32,
    successes: AtomicU32,

    other_replies: AtomicU32,
    timed: AtomicU32,
    slow: AtomicU32,
    latency_sum: AtomicU64,
    faults: AtomicU32,
    refusals: AtomicU32,
    failed_keys: [AtomicU64; 4],
    pub(super) failures: AtomicU64,

    pub(super) occupancy: Gauge,
    pub(super) latency_ratio: Gauge,
    /// The share of its keys that the node takes while it fades in.
    pub(super) share: Gauge,
    /// While the node fades in, its share at each time that others joined.
    pub(super) past_shares: ArcSwapOption<Vec<(Nanos, f64)>>,
    pub(super) joined_at: Nanos,
    pub(super) settled_at: AtomicU64,

    endpoint: Endpoint,
    /// Set while the node is hung and its requests would be better off elsewhere.
    pub(crate) aborts_requests: AtomicBool,
}

/// What happened at a node between two ticks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Activity {
    pub(super) started: u32,
    pub(super) in_flight: u32,
    pub(super) unanswered: u32,
    pub(super) owes_brief_reply: bool,
    pub(super) successes: u32,
    pub(super) replies: u32,
    pub(super) timed: u32,
    pub(super) slow: u32,
    pub(super) latency_sum: Nanos,
    pub(super) faults: u32,
    pub(super) refusals: u32,
}

impl Activity {
    /// Requests that began after the last reply, and are still waiting.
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
            gate: AtomicU8::new(Gate::Open as u8),
            unanswered: AtomicU32::new(0),
            last_key: AtomicU32::new(0),
            timing_mask: AtomicU32::new(0),
            successes: AtomicU32::new(0),
            other_replies: AtomicU32::new(0),
            timed: AtomicU32::new(0),
            slow: AtomicU32::new(0),
            latency_sum: AtomicU64::new(0),
            faults: AtomicU32::new(0),
            refusals: AtomicU32::new(0),
            failed_keys: Default::default(),
            failures: AtomicU64::new(0),
            penalty: Gauge::new(0.0),
            occupancy: Gauge::new(0.0),
            latency_ratio: Gauge::new(1.0),
            share: Gauge::new(1.0),
            past_shares: ArcSwapOption::empty(),
            joined_at: now,
            settled_at: AtomicU64::new(0),
            endpoint,
            aborts_requests: AtomicBool::new(false),
        }
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    #[inline]
    pub(crate) fn in_flight(&self) -> u32 {
        self.requests.in_flight()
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

    /// Notes that a prompt reply is due. A lost update here only delays a suspicion.
    #[inline]
    pub(super) fn expect_reply(&self, key: Option<u64>, is_brief: bool) {
        let unanswered = self.unanswered.load(Relaxed);
        if let Some(key) = key {
            if unanswered > 0 && self.last_key.load(Relaxed) == key as u32 {
                return;
            }
            self.last_key.store(key as u32, Relaxed);
        }
        let brief = if is_brief { BRIEF } else { 0 };
        self.unanswered.store(unanswered.saturating_add(1) | brief, Relaxed);
    }

    #[inline]
    pub(super) fn forget_unanswered(&self) {
        self.unanswered.store(0, Relaxed);
    }

    #[inline]
    pub(super) fn count_success(&self, latency: Option<Nanos>) {
        if let Some(latency) = latency {
            self.latency_sum.fetch_add(latency, Relaxed);
            self.timed.fetch_add(1, Relaxed);
            if latency > self.gauges.slow_after.load(Relaxed) {
                self.slow.fetch_add(1, Relaxed);
            }
        }
        self.forget_unanswered();
        self.successes.fetch_add(1, Relaxed);
    }

    /// Counts a failure for the statistics. Only [`Node::blame`] holds it against the node.
    pub(crate) fn count_failure(&self) {
        self.forget_unanswered();
        self.other_replies.fetch_add(1, Relaxed);
        self.failures.fetch_add(1, Relaxed);
    }

    /// Counts a request that was taken away from a node known to be hung.
    pub(crate) fn count_abandoned(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
        self.failures.fetch_add(1, Relaxed);
    }

    /// Holds a failure against the node, unless its key failed here lately: one bad partition
    /// fails wherever it is sent.
    pub(crate) fn blame(&self, key: Option<u64>) {
        if key.is_none_or(|key| self.slot_for(key).swap(key, Relaxed) != key) {
            self.faults.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn failed_on(&self, key: u64) -> bool {
        self.slot_for(key).load(Relaxed) == key
    }

    fn slot_for(&self, key: u64) -> &AtomicU64 {
        &self.failed_keys[key as usize % self.failed_keys.len()]
    }

    /// Takes what was counted since the node had begun `started_before` requests.
    pub(super) fn take_activity(&self, started_before: u32) -> Activity {
        // An idle node's lines are only read.
        let take = |count: &AtomicU32| {
            if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) }
        };
        let successes = take(&self.successes);
        let timed = take(&self.timed);
        let unanswered = self.unanswered.load(Relaxed);
        Activity {
            started: self.requests.started().wrapping_sub(started_before),
            in_flight: self.in_flight(),
            unanswered: unanswered & !BRIEF,
            owes_brief_reply: unanswered & BRIEF != 0,
            successes,
            replies: successes.saturating_add(take(&self.other_replies)),
            timed,
            slow: take(&self.slow),
            latency_sum: if timed == 0 { 0 } else { self.latency_sum.swap(0, Relaxed) },
            faults: take(&self.faults),
            refusals: take(&self.refusals),
        }
    }
}
