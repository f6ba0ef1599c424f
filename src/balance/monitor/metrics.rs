//! One node's measurements.

use std::sync::atomic::Ordering::Relaxed;

use super::latencies::Latencies;
use super::misses::Misses;
use super::outlier::{Mean, Rate};
use super::service_time::ServiceTime;
use crate::balance::clock::{MILLISECOND, Nanos, SECOND};
use crate::balance::health::Health;
use crate::balance::latency::Class;
use crate::balance::node::{Activity, Node, Sample};

/// About how many requests per tick are timed at a busy node.
const TIMED_PER_TICK: u32 = 4;
/// Bounds how long a node whose traffic has just dropped goes untimed.
const SPARSEST_TIMING: u32 = 256;
/// Added to both sides when latencies are compared, so that a difference that no caller feels is
/// no slowness.
const MARGIN: Nanos = 5 * MILLISECOND;
/// Slowness follows about this many answers, and is forgotten in about this time without any.
const SLOWNESS_SAMPLES: f64 = 16.0;
const SLOWNESS_MEMORY: f64 = 4.0 * SECOND as f64;
/// The share of errors follows about this many answers.
const ERROR_SHARE_SAMPLES: f64 = 64.0;
/// An answer that takes over this many times its node's median has waited, as for an origin.
const MAX_WORK: f64 = 4.0;
/// The factor by which each answer moves the estimate of that median.
const MEDIAN_STEP: f64 = 1.125;
/// A node that has no quick answer among this many has become slower.
const MAX_WAITS_IN_A_ROW: u32 = 16;

/// What measuring a node needs from the rest of the fleet.
pub(super) struct Context<'a> {
    pub(super) settings: &'a Health,
    pub(super) elapsed: Nanos,
    pub(super) now: Nanos,
    pub(super) median_round_trip: Nanos,
    pub(super) latencies: &'a mut [Latencies; Class::TIMED],
    /// Reused from node to node.
    pub(super) samples: Vec<Sample>,
}

#[derive(Default)]
pub(super) struct NodeMetrics {
    /// What happened in the last tick.
    pub(super) activity: Activity,
    pub(super) latency: Mean<8>,
    pub(super) failure_rate: Rate,
    pub(super) slow_rate: Rate,
    pub(super) late_body_rate: Rate,
    /// The share of its answers that are errors such as 404, while there are successes elsewhere.
    /// It rises from zero, so that a few errors among a node's first answers mean little.
    pub(super) error_share: Option<f64>,
    pub(super) misses: Misses,
    service_time: ServiceTime,
    /// The mean of its answers' `work_sum`.
    pub(super) work: Mean<8>,
    median_work: Option<f64>,
    waits_in_a_row: u32,
    /// The mean binary logarithm of its latency over the usual, or zero where it is quicker.
    pub(super) slowness: f64,
    /// How long the node has had requests without replying to any.
    pub(super) silence: Nanos,
    /// How much of that silence it has had any backlog, and one of `consecutive_failures`.
    /// They are kept apart so that new requests do not inherit the wait of a long one.
    pub(super) backlog_age: Nanos,
    pub(super) full_backlog_age: Nanos,
    pub(super) last_answer_was_late: bool,
    /// When it last gave a good answer.
    pub(super) answered_at: Nanos,
    started: u64,
}

impl NodeMetrics {
    pub(super) fn update(&mut self, node: &Node, in_rotation: bool, context: &mut Context<'_>) {
        let (before, activity) = (self.activity, node.take_activity(self.started as u32));
        let age = |age: &mut Nanos, least: u32, count: fn(Activity) -> u32| {
            let goes_on = activity.replies == 0 && count(before).min(count(activity)) >= least;
            *age = if goes_on { *age + context.elapsed } else { 0 };
        };
        if activity.successes > 0 {
            self.answered_at = context.now;
        }
        age(&mut self.silence, 1, |activity| activity.in_flight.saturating_sub(activity.streams));
        age(&mut self.backlog_age, 1, Activity::backlog);
        age(&mut self.full_backlog_age, context.settings.consecutive_failures, Activity::backlog);
        self.activity = activity;
        self.started += u64::from(activity.started);
        self.failure_rate.add(activity.faults, self.judged());
        self.late_body_rate.add(activity.late_bodies, self.bodies());
        self.slowness *= 1.0 - context.elapsed as f64 / SLOWNESS_MEMORY;
        if activity.replies > 0 || before.in_flight > 0 {
            self.read_samples(node, in_rotation, context);
        }
        self.service_time.advance(activity, context.elapsed);
        node.service_time.set(self.service_time.estimate(node.round_trip().unwrap_or(0)));
        let mask = (activity.started / TIMED_PER_TICK).min(SPARSEST_TIMING).next_power_of_two() - 1;
        if node.timing_mask.load(Relaxed) != mask {
            node.timing_mask.store(mask, Relaxed);
        }
    }

    fn read_samples(&mut self, node: &Node, in_rotation: bool, context: &mut Context<'_>) {
        node.take_samples(&mut context.samples);
        let (round_trip, slow_factor) =
            (node.round_trip().unwrap_or(0), context.settings.slow_factor);
        let mut has_missed = false;
        for Sample { class, latency, is_miss, is_error } in context.samples.drain(..) {
            let expectation = &node.gauges.expectations[class as usize];
            let latencies = &mut context.latencies[class as usize];
            let is_unlike = !latencies.admits(is_error, expectation, context.now);
            let (service, late) = (latency.saturating_sub(round_trip), expectation.late());
            let usual = expectation.usual().unwrap_or(service);
            let share = self.error_share.get_or_insert(0.0);
            *share += (f64::from(is_unlike) - *share) / ERROR_SHARE_SAMPLES;
            // An error is booked as slow work, so that a node does not win traffic by refusing it.
            self.service_time.add(if is_unlike { service.max(2 * usual) } else { service }, usual);
            // One that is not especially quick has taken work, and tells how long that may take.
            if is_unlike && expectation.usual().is_none_or(|usual| 2 * service < usual) {
                continue;
            }
            if in_rotation {
                // Capped, so that a few answers of a node that crawls raise the tail only a little.
                latencies.add(service.min(late.unwrap_or(service)));
            }
            self.last_answer_was_late = late.is_some_and(|late| service > late);
            self.activity.timed += 1;
            self.activity.latency_sum += latency;
            self.activity.work_sum += self.work_in(latency);

            // A near node is not slow while it still answers sooner than the typical one.
            let excess = latency.saturating_sub(round_trip.max(context.median_round_trip));
            let ratio =
                (excess + MARGIN) as f64 / (expectation.usual().unwrap_or(excess) + MARGIN) as f64;
            if ratio > slow_factor {
                let is_first = !std::mem::replace(&mut has_missed, true);
                self.misses.add_miss(service, is_first, context.now);
            } else {
                self.misses.add_hit(context.now);
            }
            if is_miss || (ratio > slow_factor && service <= self.misses.allowance) {
                self.activity.misses += 1;
                self.activity.miss_latency_sum += latency;
            }
            if is_miss {
                self.activity.known_misses += 1;
                continue;
            }
            self.activity.slow += u32::from(ratio > slow_factor && service > self.misses.allowance);
            let logarithm = (ratio.clamp(1.0, 2.0 * slow_factor) as f32).log2();
            self.slowness += (f64::from(logarithm) - self.slowness) / SLOWNESS_SAMPLES;
        }
        self.latency.add(self.activity.latency_sum as f64, self.activity.timed);
        self.work.add(self.activity.work_sum as f64, self.activity.timed);
        self.slow_rate.add(self.activity.slow, self.activity.timed);
    }

    fn work_in(&mut self, latency: Nanos) -> Nanos {
        let latency = latency as f64;
        let median = self.median_work.get_or_insert(latency);
        let has_waited = latency > MAX_WORK * *median;
        self.waits_in_a_row = if has_waited { self.waits_in_a_row.saturating_add(1) } else { 0 };
        // Misses leave the median alone even where they are most of the answers.
        if has_waited && self.waits_in_a_row <= MAX_WAITS_IN_A_ROW {
            return *median as Nanos;
        }
        let stepped = latency.clamp(*median / MEDIAN_STEP, *median * MEDIAN_STEP);
        *median = if has_waited { latency } else { stepped }.max(1.0);
        latency as Nanos
    }

    /// Requests of the last tick that count for or against the node.
    pub(super) fn judged(&self) -> u32 {
        self.activity.successes.saturating_add(self.activity.faults)
    }

    /// Responses of the last tick that ended well, or whose bodies became late.
    pub(super) fn bodies(&self) -> u32 {
        self.activity.successes.saturating_add(self.activity.late_bodies)
    }

    pub(super) fn requests(&self, node: &Node) -> u64 {
        self.started + u64::from(node.requests.started().wrapping_sub(self.started as u32))
    }
}
