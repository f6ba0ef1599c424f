//! A limit that is in force, and the calls that may go beyond it. Times are in seconds.
//!
//! Calls that are lost, or stuck on one node, hold places while the other nodes run dry. So a few
//! calls get a pass beyond the limit, and their number grows for as long as they meet no queue.

use tokio::time::Instant;

use super::aim::Aim;
use super::decline::Decline;
use super::interval::{ANSWERS_IN_A_GAP, LEAST_CALLS, Sample};

const PASSES_PER_QUICK_ANSWER: f64 = 1.5;

pub(in crate::call) struct Limit {
    pub(super) aim: Aim,
    pub(super) since: Instant,
    /// The end of the first interval in a row whose work seemed too slow.
    pub(super) too_slow_since: Option<Instant>,
    decline: Decline,
    /// The calls that have timed out since the last answer. The nodes may still have them in their
    /// queues, so they keep their places.
    abandoned: f64,
    passes: f64,
    last_grant: Instant,
    last_wait: Instant,
}

impl Limit {
    pub(super) fn new(aim: Aim, now: Instant) -> Self {
        Self {
            aim,
            since: now,
            too_slow_since: None,
            decline: Decline::default(),
            abandoned: 0.0,
            passes: 0.0,
            last_grant: now,
            last_wait: now,
        }
    }

    pub(super) fn places(&self) -> u64 {
        (self.aim.calls() - self.abandoned) as u64
    }

    pub(super) fn record(&mut self, sample: Sample) {
        self.abandoned = if sample.is_answered { 0.0 } else { self.abandoned + 1.0 };
        if sample.is_answered && sample.admitted > self.since && self.aim.has_room(sample.latency())
        {
            self.passes += PASSES_PER_QUICK_ANSWER;
        }
    }

    /// Says whether the limit has shrunk without making calls any quicker. To be called after `record`.
    pub(super) fn proves_futile(&mut self, sample: Sample) -> bool {
        // Timeouts alone show a backlog at the nodes, which takes its time to clear.
        if self.abandoned >= LEAST_CALLS {
            self.decline = Decline::default();
        }
        sample.admitted > self.since && self.decline.record(sample, self.aim)
    }

    /// Says whether a call that finds no place may go all the same. One may now and then without a
    /// pass, since only an answer can show that the queues are gone.
    pub(in crate::call) fn take_pass(&mut self, now: Instant) -> bool {
        self.last_wait = now;
        let has_pass = self.passes >= 1.0;
        self.passes -= f64::from(has_pass);
        let gap = (ANSWERS_IN_A_GAP / self.aim.answers_per_second).min(self.aim.latency() / 4.0);
        has_pass || (now - self.last_grant).as_secs_f64() >= gap
    }

    pub(in crate::call) fn note_grant(&mut self, now: Instant) {
        self.last_grant = now;
    }

    /// Passes are not saved up, or a burst could fill the nodes' queues.
    pub(in crate::call) fn note_empty_queue(&mut self) {
        self.passes = 0.0;
    }

    /// Whether no call has had to wait for a whole deadline.
    pub(super) fn is_unused(&self, now: Instant) -> bool {
        (now - self.last_wait).as_secs_f64() >= self.aim.deadline
    }
}
