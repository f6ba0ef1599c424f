//! One node's measurements, smoothed.

use std::sync::atomic::Ordering::Relaxed;

use crate::balance::clock::Nanos;
use crate::balance::node::{Activity, Node};

/// About how many requests per tick are timed at a busy node.
const TIMED_PER_TICK: u32 = 4;
/// Bounds how long a node whose traffic has just dropped goes untimed.
const SPARSEST_TIMING: u32 = 256;
/// This many requests in a row without a reply are no coincidence.
pub(super) const PILE: u32 = 5;

/// A moving mean that forgets by the number of samples, so that it suits any request rate.
#[derive(Clone, Copy, Default)]
pub(super) struct Smoothed(Option<f64>);

impl Smoothed {
    const MEMORY: f64 = 8.0;

    fn add(&mut self, sum: f64, count: u32) {
        if count > 0 {
            let count = f64::from(count);
            let before = self.0.unwrap_or(sum / count);
            self.0 = Some((before * Self::MEMORY + sum) / (Self::MEMORY + count));
        }
    }

    pub(super) fn get(self) -> Option<f64> {
        self.0
    }
}

#[derive(Default)]
pub(super) struct NodeMetrics {
    /// What happened in the last tick.
    pub(super) activity: Activity,
    pub(super) latency: Smoothed,
    pub(super) failure_rate: Smoothed,
    pub(super) slow_rate: Smoothed,
    /// How long the node has owed a reply without giving any.
    pub(super) silence: Nanos,
    /// How much of that silence it has had a backlog, a pile of requests, and a brief request.
    /// Kept apart, so that new requests do not inherit the wait of a long one.
    pub(super) backlog_age: Nanos,
    pub(super) pile_age: Nanos,
    pub(super) brief_age: Nanos,
    pub(super) last_answer_was_slow: bool,
    started: u64,
}

impl NodeMetrics {
    pub(super) fn update(&mut self, node: &Node, elapsed: Nanos) -> Activity {
        let activity = node.take_activity(self.started as u32);
        let before = self.activity;
        let age = |age: &mut Nanos, owes: fn(Activity) -> bool| {
            let goes_on = activity.replies == 0 && owes(before) && owes(activity);
            *age = if goes_on { *age + elapsed } else { 0 };
        };
        age(&mut self.silence, |it| it.in_flight > 0 || it.unanswered > 0);
        age(&mut self.backlog_age, |it| it.backlog() > 0);
        age(&mut self.pile_age, |it| it.backlog() >= PILE);
        age(&mut self.brief_age, |it| it.backlog() > 0 && it.owes_brief_reply);
        self.activity = activity;
        self.started += u64::from(activity.started);

        self.latency.add(activity.latency_sum as f64, activity.timed);
        self.slow_rate.add(activity.slow.into(), activity.timed);
        self.failure_rate.add(activity.faults.into(), self.judged());
        if activity.timed > 0 {
            self.last_answer_was_slow = 2 * activity.slow > activity.timed;
        }
        let mask = (activity.started / TIMED_PER_TICK).min(SPARSEST_TIMING).next_power_of_two() - 1;
        if node.timing_mask.load(Relaxed) != mask {
            node.timing_mask.store(mask, Relaxed);
        }
        activity
    }

    /// Requests of the last tick that count for or against the node.
    pub(super) fn judged(&self) -> u32 {
        self.activity.successes.saturating_add(self.activity.faults)
    }

    pub(super) fn backlog(&self) -> u32 {
        self.activity.backlog()
    }

    pub(super) fn is_silent(&self) -> bool {
        self.silence > 0
    }

    pub(super) fn requests(&self, node: &Node) -> u64 {
        self.started + u64::from(node.requests.started().wrapping_sub(self.started as u32))
    }
}
