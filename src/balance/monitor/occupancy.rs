//! Occupancy: a node's mean concurrency over the last 150 ms, by Little's law.

use std::sync::atomic::Ordering::Relaxed;

use super::baseline::{Baseline, is_stuck};
use super::record::{Record, in_rotation};
use super::window::{BUCKETS, Bucket, add};
use crate::balance::clock::{MILLISECOND, Nanos};
use crate::balance::gauges::Gauges;
use crate::balance::latency::LEAST_LATENESS;

const BUCKET_TIME: Nanos = 30 * MILLISECOND;
const MAX_LATENCY_RATIO: f64 = 5.0;
/// Nodes' shares of errors such as 404 differ by less than this by chance.
const ERROR_SHARE_MARGIN: f64 = 0.25;

/// A ratio up to 1.5 is ignored, since zones and chance differ by that much and occupancy has
/// already grown with it. From 2 on it counts in full.
fn latency_ratio(measured: f64) -> f64 {
    measured.min(2.0 * (measured - 1.0)).clamp(1.0, MAX_LATENCY_RATIO)
}

/// Says which bucket is being filled. All windows turn together.
#[derive(Default)]
pub(super) struct WindowClock {
    bucket: u64,
}

pub(super) fn publish(
    records: &mut [Record],
    clock: &mut WindowClock,
    gauges: &Gauges,
    baseline: &Baseline,
    now: Nanos,
) {
    // A tick on a boundary reports on the bucket that has just ended.
    let bucket = now.saturating_sub(1) / BUCKET_TIME;
    let expired = (clock.bucket + 1..=bucket).take(BUCKETS);
    clock.bucket = bucket;
    let usual_latency = baseline.work.unwrap_or(0) as f64;
    for Record { window, metrics, .. } in records.iter_mut() {
        expired.clone().for_each(|number| window.start_bucket(number));
        let activity = metrics.activity;
        let latency = match activity.timed {
            0 => metrics.work.get().unwrap_or(usual_latency),
            timed => activity.work_sum as f64 / f64::from(timed),
        };
        // A failure is booked as an ordinary request, so that failing fast frees no capacity.
        let failures = f64::from(activity.replies - activity.successes);
        let wait = activity.latency_sum.saturating_sub(activity.work_sum) as f64;
        let ended = Bucket {
            busy: f64::from(activity.successes) * latency + failures * usual_latency,
            waited: f64::from(activity.successes) * wait / f64::from(activity.timed.max(1)),
            requests: activity.replies.into(),
        };
        window.book(bucket, ended);
    }

    let span = ((BUCKETS as Nanos - 1) * BUCKET_TIME + (now - bucket * BUCKET_TIME)).min(now).max(1)
        as f64;
    let fleet = add(in_rotation(records).map(|record| record.window.sum()));
    let lasting_busy: f64 = in_rotation(records).map(|record| record.window.lasting_busy).sum();
    let capacity = gauges.capacity.get().max(1.0);
    let mean_in_flight = gauges.in_flight.get() / capacity;
    gauges.mean_occupancy.set(fleet.busy / span / capacity);
    let error_shares = in_rotation(records).filter_map(|record| record.metrics.error_share);
    // On a ring the keys decide who has errors, and moving them would not help.
    let least_error_share =
        error_shares.reduce(f64::min).filter(|_| !gauges.is_keyed.load(Relaxed)).unwrap_or(1.0);
    for record in records.iter() {
        let own = record.window.sum();
        let is_stuck = is_stuck(&record.metrics, baseline.lateness.or(Some(LEAST_LATENESS)))
            && record.metrics.backlog_age >= record.metrics.misses.allowance;
        let ratio = match (own.latency(), fleet.latency()) {
            _ if is_stuck => MAX_LATENCY_RATIO,
            (Some(latency), Some(usual)) => latency_ratio(own.less_errors(latency, 2.0) / usual),
            _ => 1.0,
        };
        let node = record.node();
        let usual_share = record.window.lasting_busy / lasting_busy.max(1.0);
        node.occupancy.set(own.occupancy(span, usual_share * fleet.busy / span));
        node.latency_ratio.set(ratio);
        node.waiting.set(own.waited / span);
        // The penalty lapses without replies. A node that gets no requests could never lower it.
        let failure_rate = record.metrics.failure_rate.recent.get().filter(|&rate| rate > 0.01);
        let extra_errors = record.metrics.error_share.map(|share| share - least_error_share);
        // Errors never eject a node, so theirs must outweigh even a single peer's whole load.
        let rate = failure_rate.unwrap_or(0.0)
            + 2.0 * extra_errors.filter(|&extra| extra > ERROR_SHARE_MARGIN).unwrap_or(0.0);
        node.penalty.set(if own.requests > 0.0 { 2.0 * rate * mean_in_flight } else { 0.0 });
    }
}
