//! What the calls that have ended in a short time say of the nodes. Times are in seconds.

use std::time::Duration;

use tokio::time::Instant;

/// An interval has at least this many calls, and lasts at least this share of the deadline.
pub(super) const LEAST_CALLS: f64 = 12.0;
const LEAST_SHARE: f64 = 1.0 / 16.0;
/// This long is enough whatever the deadline, so that calls without one are measured too.
const LONG_ENOUGH: f64 = 1.0;
/// Nodes that are busy answer at least once in the time of this many answers.
pub(super) const ANSWERS_IN_A_GAP: f64 = 8.0;
/// The largest share of the deadline that is put down to the work itself without evidence.
pub(super) const MOST_WORK_SHARE: f64 = 0.5;
/// The work is too slow for a limit to help if this share of calls time out, while the others take
/// over `MOST_WORK_SHARE`. A wait in the client then only takes time from it.
const TOO_SLOW_SHARE: f64 = 0.2;
/// There is a backlog when a new call would take more than this share of its deadline.
const BACKLOG_SHARE: f64 = 0.7;
/// After a surge of calls, a queue is so likely that less evidence will do.
const SURGE_BACKLOG_SHARE: f64 = 0.4;
const SURGE_CALLS: f64 = 8.0;

/// A call that was answered at its first attempt, or timed out.
#[derive(Clone, Copy)]
pub(in crate::call) struct Sample {
    pub(in crate::call) admitted: Instant,
    pub(in crate::call) ended: Instant,
    pub(in crate::call) allowed: Duration,
    /// The part of its latency that is usually spent on the network.
    pub(in crate::call) round_trip: Duration,
    pub(in crate::call) is_answered: bool,
    /// How many calls were let in before it.
    pub(in crate::call) number: u64,
    /// How many calls were let in between its admission and its end.
    pub(in crate::call) later_calls: u64,
    /// How many calls it stands for.
    pub(in crate::call) weight: u64,
}

impl Sample {
    pub(super) fn latency(&self) -> f64 {
        (self.ended - self.admitted).as_secs_f64()
    }
}

pub(super) struct Interval {
    started: Instant,
    /// The latest answer. It is the last of the interval before, until this one has its own.
    pub(super) last: Sample,
    samples: f64,
    pub(super) answers: f64,
    pub(super) timeouts: f64,
    pub(super) quickest: f64,
    latencies: f64,
    /// The sum of one over each deadline, so that short deadlines weigh the most.
    urgencies: f64,
}

impl Interval {
    pub(super) fn starting_at(answer: Sample) -> Self {
        Self {
            started: answer.ended,
            last: answer,
            samples: 0.0,
            answers: 0.0,
            timeouts: 0.0,
            quickest: f64::INFINITY,
            latencies: 0.0,
            urgencies: 0.0,
        }
    }

    pub(super) fn add(&mut self, answer: Sample) {
        let weight = answer.weight as f64;
        self.last = answer;
        self.samples += 1.0;
        self.answers += weight;
        self.quickest = self.quickest.min(answer.latency());
        self.latencies += weight * answer.latency();
        self.urgencies += weight / answer.allowed.as_secs_f64();
    }

    pub(super) fn length(&self) -> f64 {
        (self.last.ended - self.started).as_secs_f64()
    }

    pub(super) fn deadline(&self) -> f64 {
        self.answers / self.urgencies
    }

    pub(super) fn mean_latency(&self) -> f64 {
        self.latencies / self.answers
    }

    /// The time that calls were in flight for each answer. Unlike the mean latency, it does not fall
    /// when the slower calls time out.
    pub(super) fn time_per_answer(&self) -> f64 {
        self.mean_latency() + self.deadline() * self.timeouts / self.answers
    }

    /// The mean latency, if a timeout counts as its whole deadline.
    pub(super) fn time_per_call(&self) -> f64 {
        self.time_per_answer() * self.answers / (self.answers + self.timeouts)
    }

    pub(super) fn answers_per_second(&self) -> f64 {
        self.answers / self.length()
    }

    pub(super) fn is_too_slow(&self) -> bool {
        self.timeouts > TOO_SLOW_SHARE * (self.answers + self.timeouts)
            && self.mean_latency() > MOST_WORK_SHARE * self.deadline()
    }

    /// Timeouts can make up for most of the answers, which may be few under a limit.
    pub(super) fn is_complete(&self, counts_timeouts: bool) -> bool {
        let timeouts =
            if counts_timeouts { self.timeouts.min(LEAST_CALLS * 2.0 / 3.0) } else { 0.0 };
        self.answers + timeouts >= LEAST_CALLS
            && self.length() >= LONG_ENOUGH.min(LEAST_SHARE * self.deadline())
    }

    /// Whether nodes that gave `usual_rate` answers a second have paused before this `answer`.
    pub(super) fn has_gap_before(&self, answer: Sample, usual_rate: f64) -> bool {
        let gap = (answer.ended - self.last.ended).as_secs_f64();
        gap > LEAST_SHARE * answer.allowed.as_secs_f64() && gap * usual_rate > ANSWERS_IN_A_GAP
    }

    /// Whether the calls that were let in after the latest answer's would take the nodes much of a
    /// deadline. If answers have become scarce instead, the nodes may only have stalled.
    pub(super) fn shows_backlog(&self, usual_rate: f64, is_surge: bool) -> bool {
        let (least_calls, share) = if is_surge {
            (SURGE_CALLS, SURGE_BACKLOG_SHARE)
        } else {
            (LEAST_CALLS, BACKLOG_SHARE)
        };
        let rate = self.answers_per_second();
        self.samples >= least_calls
            && rate >= usual_rate / 2.0
            && self.last.later_calls as f64 > share * rate * self.deadline()
    }

    /// Whether answers grew slow, and then gave way to timeouts: after a surge, or for a whole
    /// deadline. Nodes that hang or are cut off give no such warning.
    pub(super) fn shows_collapse(&self, timeout: Sample, is_surge: bool) -> bool {
        self.timeouts >= LEAST_CALLS
            && (is_surge || timeout.ended >= self.last.ended + timeout.allowed)
            && self.last.latency() > timeout.allowed.as_secs_f64() / 2.0
    }
}
