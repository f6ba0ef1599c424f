//! How many of its keys a node gives up on the cache-aware ring.
//!
//! Each key that moves costs a miss, so both shares here change slowly and then stay put. One
//! follows the node's share of the requests, and the other whether it keeps up with them.

use super::metrics::NodeMetrics;
use super::state::Symptom;
use crate::balance::clock::{MILLISECOND, Nanos, SECOND};
use crate::balance::node::Activity;

/// A node keeps at least this share of its keys, so that its recovery is seen.
const LEAST_KEPT: f64 = 0.1;

/// Keys leave a node above the first multiple of its fair load, and return below the second.
const HIGH_LOAD: f64 = 1.15;
const LOW_LOAD: f64 = 1.1;
/// Load is a mean over this many requests a node, or over this time if that holds more.
const LOAD_REQUESTS: f64 = 256.0;
const LOAD_TIME: f64 = SECOND as f64;
/// A node starts out as if it had had exactly its share of this many requests.
const PRESUMED_REQUESTS: f64 = 24.0;

/// A queue stands if every answer is slow for this long, and for this many answers.
const SHORTEST_INTERVAL: Nanos = 250 * MILLISECOND;
const LEAST_ANSWERS: u32 = 8;
/// The share of its keys that a saturated node loses at a time.
const STEP: f64 = 0.125;
pub(super) const LARGE_STEP: f64 = 0.25;
const LARGEST_STEP: f64 = 0.5;
/// A node that keeps less than the first share of its keys, and then gives this many answers in a
/// row that are not slow, may only have had a passing fault. It gets the second share at once.
const FEW_KEPT: f64 = 0.3;
const ANSWERS_TO_EASE: u32 = 3;
const KEPT_WHEN_EASED: f64 = 0.45;
/// A queue of this length is close to costing callers their deadlines.
const LONG_QUEUE: f64 = 500.0 * MILLISECOND as f64;
/// Keys stay moved for this long, and twice as long each time that their return proves too much.
const FIRST_HOLD: Nanos = 60 * SECOND;
const LONGEST_HOLD: Nanos = 16 * FIRST_HOLD;
const RETURN_TIME: f64 = 200.0 * SECOND as f64;

#[derive(Default)]
pub(super) struct Offload {
    pub(super) excess: Excess,
    pub(super) saturation: Saturation,
}

impl Offload {
    pub(super) fn share(&self) -> f64 {
        self.excess.moved.max(if self.saturation.is_suspended {
            0.0
        } else {
            self.saturation.moved
        })
    }

    /// Moves `share` of the keys that a saturated node still has.
    pub(super) fn step(&mut self, share: f64) {
        let (kept, saturation) = (1.0 - self.share(), &mut self.saturation);
        saturation.hold = match saturation.moved {
            0.0 => FIRST_HOLD,
            _ if saturation.held_for > saturation.hold => LONGEST_HOLD.min(2 * saturation.hold),
            _ => saturation.hold,
        };
        saturation.moved = 1.0 - (kept * (1.0 - share)).max(LEAST_KEPT);
        (saturation.held_for, saturation.quick_answers) = (0, 0);
    }

    /// Moves keys if a queue could explain the `symptom`, and says whether it did.
    ///
    /// A queue that is longer than callers wait looks like a hang, but it takes time to build up.
    /// So either the last answer has shown it, or it grew while this client sent nothing.
    pub(super) fn relieve(
        &mut self,
        symptom: Symptom,
        metrics: &NodeMetrics,
        has_prompt_probes: bool,
        now: Nanos,
    ) -> bool {
        let wait = metrics.silence.max(metrics.activity.failed_after);
        // A queue would have held up the requests that came later, too.
        let was_overtaken = metrics.misses.has_hit_since(now.saturating_sub(wait / 2));
        let is_unanswered = symptom == Symptom::Hung
            || (symptom == Symptom::Failing && wait >= LONG_QUEUE as Nanos && !was_overtaken);
        let unobserved = (now - metrics.answered_at).saturating_sub(wait);
        let step = if wait <= 2 * metrics.misses.queueing_time() + unobserved {
            Some(LARGE_STEP)
        } else {
            // It may have become much slower at once, or be losing requests. One step tells which.
            (has_prompt_probes && self.saturation.moved == 0.0).then_some(LARGEST_STEP)
        };
        step.filter(|_| is_unanswered).map(|share| self.step(share)).is_some()
    }

    pub(super) fn follow_queue(
        &mut self,
        activity: Activity,
        peers_keep_up: bool,
        elapsed: Nanos,
        now: Nanos,
    ) {
        let saturation = &mut self.saturation;
        if saturation.is_suspended {
            *saturation = Saturation::default();
        }
        saturation.held_for += elapsed;
        if !peers_keep_up || activity.slow + activity.known_misses < activity.timed {
            saturation.queue = Queue::default();
        } else if let Some(share) = saturation.queue.add(activity, now) {
            return self.step(share);
        }
        saturation.return_keys(activity, elapsed);
    }
}

/// Holds a node's requests to [`HIGH_LOAD`] times its fair share.
pub(super) struct Excess {
    /// The requests that the node would have had if it had kept all of its keys.
    demand: f64,
    fair_requests: f64,
    moved: f64,
}

impl Default for Excess {
    fn default() -> Self {
        Self { demand: PRESUMED_REQUESTS, fair_requests: PRESUMED_REQUESTS, moved: 0.0 }
    }
}

impl Excess {
    /// How much of the mean one tick replaces, if the mean node got `requests` in it.
    pub(super) fn turnover(requests: f64, elapsed: Nanos) -> f64 {
        (requests / LOAD_REQUESTS).min(elapsed as f64 / LOAD_TIME).min(1.0)
    }

    pub(super) fn update(&mut self, demand: f64, fair_requests: f64, turnover: f64) {
        self.demand += demand - turnover * self.demand;
        self.fair_requests += fair_requests - turnover * self.fair_requests;
        // A node with a small weight has few requests, and a count is uncertain by its square root.
        let load =
            ((self.demand - self.demand.sqrt() / 2.0) / self.fair_requests.max(1.0)).max(1.0);
        let kept = (1.0 - self.moved).clamp(LOW_LOAD / load, HIGH_LOAD / load);
        self.moved = 1.0 - kept.clamp(LEAST_KEPT, 1.0);
    }
}

/// Relieves a node that has a standing queue. As in CoDel, that shows in its quickest answer: a
/// burst or a miss delays some answers, but only a queue that never drains delays them all.
#[derive(Default)]
pub(super) struct Saturation {
    pub(super) moved: f64,
    /// Set while the node is ejected because moving its keys did not help.
    pub(super) is_suspended: bool,
    queue: Queue,
    hold: Nanos,
    held_for: Nanos,
    /// The answers since the last step or slow answer, but for misses.
    quick_answers: u32,
    /// A second deep cut is taken to be needed.
    has_been_eased: bool,
}

/// What is known since the last answer that was not slow.
#[derive(Default)]
struct Queue {
    interval: Interval,
    /// The mean latency of the interval before.
    last_latency: Option<f64>,
    steps: u32,
}

#[derive(Default)]
struct Interval {
    /// When its first answer came. A client that is idle between batches has few ticks to count.
    began: Option<Nanos>,
    answers: u32,
    latency_sum: f64,
}

impl Saturation {
    /// Whether moving keys has not helped, so that the node is slow for another reason than load.
    pub(super) fn is_exhausted(&self) -> bool {
        self.moved >= 1.0 - LEAST_KEPT
    }

    fn return_keys(&mut self, activity: Activity, elapsed: Nanos) {
        let hits = activity.timed - activity.misses;
        self.quick_answers =
            if activity.slow > 0 { 0 } else { self.quick_answers.saturating_add(hits) };
        if 1.0 - self.moved < FEW_KEPT
            && self.quick_answers >= ANSWERS_TO_EASE
            && !std::mem::replace(&mut self.has_been_eased, true)
        {
            self.moved = 1.0 - KEPT_WHEN_EASED;
        }
        if self.held_for > self.hold {
            self.moved = (self.moved - elapsed as f64 / RETURN_TIME).max(0.0);
            self.has_been_eased &= self.moved > 0.0;
        }
    }
}

impl Queue {
    /// The share of keys to move now, if an interval ends in which the queue did not shrink.
    fn add(&mut self, activity: Activity, now: Nanos) -> Option<f64> {
        let interval = &mut self.interval;
        if activity.slow > 0 {
            interval.began.get_or_insert(now);
            interval.answers += activity.timed;
            interval.latency_sum += activity.latency_sum as f64;
        }
        let latency = interval.latency_sum / f64::from(interval.answers.max(1));
        // A step shows only once the requests that were queued before it have been answered.
        // Before the first, the wait only tells a queue from a pause, and a long queue cannot spare it.
        let shortest = if self.steps > 0 { 2.0 * latency } else { latency.min(LONG_QUEUE) };
        let length = (now - interval.began?) as f64;
        if interval.answers < LEAST_ANSWERS || length < shortest.max(SHORTEST_INTERVAL as f64) {
            return None;
        }
        self.interval = Interval::default();
        let before = self.last_latency.replace(latency);
        let growth = latency - before.or((latency > LONG_QUEUE).then_some(0.0))?;
        if growth < -latency / 10.0 {
            return None;
        }
        self.steps += 1;
        // A queue grows by the share of the requests that the node cannot serve.
        let unserved = if self.steps == 1 && before.is_some() { growth / length } else { 0.0 };
        let is_far_behind = unserved > STEP || self.steps > 3 || latency > LONG_QUEUE;
        Some(if is_far_behind { unserved.clamp(LARGE_STEP, LARGEST_STEP) } else { STEP })
    }
}
