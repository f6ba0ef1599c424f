//! An adaptive limit on calls in flight, which keeps the nodes' queues short of callers' deadlines.
//!
//! Nodes finish work that its caller has given up on. Once their queues are longer than the
//! deadline, all of their work is of that kind. So the excess must wait in the client instead,
//! where it can expire without costing the nodes anything.
//!
//! The sign of a queue at every node is that calls pile up and even the quickest has become slow,
//! while answers keep coming. A slow node or a long tail leaves the quickest call as it was, and a
//! stall or a sudden slowdown interrupts the answers. Times are in seconds.

mod aim;
mod decline;
mod demand;
mod interval;
mod limit;

use tokio::time::Instant;

use self::aim::Aim;
use self::demand::Demand;
pub(super) use self::interval::Sample;
use self::interval::{Interval, MOST_WORK_SHARE};
use self::limit::Limit;

/// Latency that grows by less than this each second is taken for work that is getting slower.
const DRIFT: f64 = 0.02;
/// A new limit leaves room for no more work than this share of the deadline, or latency could never
/// outgrow that room and have the limit tightened.
const MOST_ASSUMED_SHARE: f64 = 0.7;
/// The nodes' concurrency, and their rate of answers under a limit, are means over about these
/// shares of the deadline.
const CONCURRENCY_MEMORY: f64 = 1.0;
const RATE_MEMORY: f64 = 0.25;
/// A busy client reports only some of its calls: about this many in an interval, and no fewer than
/// one in `LONGEST_STRIDE`.
const INTERVAL_SAMPLES: f64 = 256.0;
const LONGEST_STRIDE: u64 = 255;

#[derive(Default)]
pub(super) struct Limiter {
    interval: Option<Interval>,
    /// These four are as in an [`Aim`], except that the work may be any share of the deadline.
    work: Option<f64>,
    concurrency: f64,
    answers_per_second: f64,
    round_trip: f64,
    demand: Demand,
    last_interval_answers: f64,
    /// `None` while there is no sign of overload.
    pub(super) limit: Option<Limit>,
}

impl Limiter {
    pub(super) fn places(&self) -> Option<u64> {
        self.limit.as_ref().map(Limit::places)
    }

    /// One call in this many is to be recorded. It is odd, so that calls which alternate are all seen.
    pub(super) fn sampling_stride(&self) -> u64 {
        let stride = (self.last_interval_answers / INTERVAL_SAMPLES) as u64;
        if self.limit.is_some() { 1 } else { stride.min(LONGEST_STRIDE) | 1 }
    }

    pub(super) fn lift_if_needless(&mut self, now: Instant) {
        self.limit.take_if(|limit| limit.is_needless(now));
    }

    pub(super) fn record(&mut self, sample: Sample) {
        self.limit.iter_mut().for_each(|limit| limit.record(sample));
        if !sample.is_answered {
            return self.record_timeout(sample);
        }
        let (usual_rate, is_limited) = (self.answers_per_second, self.limit.is_some());
        let interval = self.interval.get_or_insert(Interval::starting_at(sample));
        if !is_limited && interval.has_gap_before(sample, usual_rate) {
            // Busy nodes would have kept answering, so latency has to be learnt anew.
            (*interval, self.work) = (Interval::starting_at(sample), None);
        }
        interval.add(sample);
        // Each moment of a surge adds several moments to the queues, so it is acted on early.
        let is_surge = self.demand.has_surged(sample);
        let has_backlog = !is_limited && interval.shows_backlog(usual_rate, is_surge);
        if has_backlog || interval.is_complete(is_limited) {
            let ended = std::mem::replace(interval, Interval::starting_at(sample));
            self.last_interval_answers = ended.answers;
            self.adjust(&ended, has_backlog, is_surge);
        }
    }

    fn record_timeout(&mut self, sample: Sample) {
        // While nodes work off what came before the limit, their answers understate what they can do.
        if self.limit.as_ref().is_some_and(|limit| sample.admitted <= limit.since) {
            self.interval = None;
        }
        let Some(interval) = &mut self.interval else { return };
        interval.timeouts += sample.weight as f64;
        let is_surge = self.demand.has_surged(interval.last);
        if self.limit.is_none() && interval.shows_collapse(sample, is_surge) {
            let aim = self.aim(sample.allowed.as_secs_f64());
            self.limit = Some(Limit::new(aim, None, sample.ended));
        }
    }

    /// Sets, changes or lifts the limit at the end of an interval.
    fn adjust(&mut self, interval: &Interval, has_backlog: bool, is_surge: bool) {
        self.learn(interval);
        let (aim, now) = (self.aim(interval.deadline()), interval.last.ended);
        if let Some(limit) = &mut self.limit {
            // The calls that a limit lets in are not the demand, nor is the rush when it ends.
            self.demand = Demand::default();
            limit.adjust(aim, interval);
            return self.lift_if_needless(now);
        }
        self.demand.add(interval.last);
        let has_slowed = self.work.is_some_and(|work| interval.quickest > work);
        if has_backlog && has_slowed && !interval.is_too_slow() {
            let share = interval.time_per_answer() / aim.deadline;
            let assumed_work = aim.deadline * share.clamp(MOST_WORK_SHARE, MOST_ASSUMED_SHARE);
            self.limit = Some(Limit::new(aim, (!is_surge).then_some(assumed_work), now));
        }
    }

    fn aim(&self, deadline: f64) -> Aim {
        let Self { answers_per_second, concurrency, round_trip, .. } = *self;
        let work = self.work.unwrap_or(deadline).min(MOST_WORK_SHARE * deadline);
        Aim { answers_per_second, work, concurrency, round_trip, deadline }
    }

    /// Updates what is known of the nodes.
    fn learn(&mut self, interval: &Interval) {
        let (deadline, length) = (interval.deadline(), interval.length());
        let mean = interval.mean_latency();
        let weight = |memory: f64| length / (length + memory * deadline);
        let work = self.work.unwrap_or(deadline);
        let drift = if self.limit.is_none() { DRIFT * length } else { 0.0 };
        // Work rises slowly and falls at once, but not just because the slower calls have timed out.
        let risen = mean.min(work + drift).max(work);
        self.work = Some(risen.min(interval.time_per_answer()));

        let change = interval.answers_per_second() - self.answers_per_second;
        self.answers_per_second += match &self.limit {
            None => change,
            // Nodes with short queues could have answered more.
            Some(limit) if change < 0.0 && limit.aim.has_room(mean) => 0.0,
            Some(_) => change * weight(RATE_MEMORY),
        };
        self.round_trip = interval.last.round_trip.as_secs_f64();
        let at_node = (self.aim(deadline).work - self.round_trip).max(0.0);
        let change = self.answers_per_second * at_node - self.concurrency;
        // Under a limit, fewer answers may be the limit's own doing.
        if change > 0.0 || self.limit.is_none() {
            self.concurrency += change * weight(CONCURRENCY_MEMORY);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::error::LONGEST_PERIOD;

    /// Each call that is recorded takes the client's one lock.
    #[tokio::test(start_paused = true)]
    async fn a_busy_client_soon_records_few_of_its_calls_whatever_their_deadline() {
        for allowed in [Duration::from_secs(1), Duration::from_secs(600), LONGEST_PERIOD] {
            let (mut limiter, start) = (Limiter::default(), Instant::now());
            for number in 0..110_000 {
                let admitted = start + Duration::from_micros(10 * number);
                limiter.record(Sample {
                    admitted,
                    ended: admitted + Duration::from_millis(1),
                    allowed,
                    round_trip: Duration::ZERO,
                    is_answered: true,
                    number,
                    later_calls: 100,
                    weight: 1,
                });
            }
            assert!(limiter.sampling_stride() > 20 && limiter.limit.is_none(), "{allowed:?}");
        }
    }
}
