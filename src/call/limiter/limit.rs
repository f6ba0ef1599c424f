//! A limit that is in force, and the calls that may go beyond it. Times are in seconds.
//!
//! Calls that are lost, or stuck on one node, hold places while the other nodes run dry. So a few
//! calls get a pass beyond the limit, and their number grows for as long as they meet no queue.

use tokio::time::Instant;

use super::interval::{ANSWERS_IN_A_GAP, Sample};

/// The share of their deadline that calls may spend in the nodes' queues.
const QUEUE_SHARE: f64 = 0.2;
const LEAST_LIMIT: f64 = 4.0;
const PASSES_PER_QUICK_ANSWER: f64 = 1.5;

/// What the nodes are known to do, and what callers ask of them.
#[derive(Clone, Copy)]
pub(super) struct Aim {
    pub(super) answers_per_second: f64,
    /// The mean latency without a queue.
    pub(super) work: f64,
    pub(super) deadline: f64,
}

impl Aim {
    pub(super) fn latency(self) -> f64 {
        self.work + QUEUE_SHARE * self.deadline
    }

    /// A wait of up to half of the time that is allowed for queueing does not count as a queue.
    pub(super) fn tolerated_wait(self) -> f64 {
        QUEUE_SHARE * self.deadline / 2.0
    }

    pub(super) fn has_room(self, latency: f64) -> bool {
        latency < self.work + self.tolerated_wait()
    }

    /// By Little's law, this many calls in flight give the latency that is aimed for.
    fn calls(self) -> f64 {
        (self.answers_per_second * self.latency()).max(LEAST_LIMIT)
    }
}

pub(in crate::call) struct Limit {
    pub(super) aim: Aim,
    pub(super) since: Instant,
    /// The end of the first interval in a row whose work seemed too slow.
    pub(super) too_slow_since: Option<Instant>,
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
