//! An adaptive limit on calls in flight, which keeps the nodes' queues short of callers' deadlines.
//!
//! Nodes finish work that its caller has given up on. Once their queues are longer than the
//! deadline, all of their work is of that kind. So the excess must wait in the client instead,
//! where it can expire without costing the nodes anything.
//!
//! The sign of a queue at every node is that even the quickest call takes longer and longer, while
//! answers keep coming. A slow node or a long tail leaves the quickest call as it was, and a stall
//! or a sudden slowdown interrupts the answers. Times are in seconds.

mod aim;
mod decline;
mod interval;
mod limit;

use tokio::time::Instant;

use self::aim::Aim;
pub(super) use self::interval::Sample;
use self::interval::{Interval, MOST_WORK_SHARE};
use self::limit::Limit;

/// Latency that grows by less than this each second is taken for work that is getting slower.
const DRIFT: f64 = 0.05;
/// Under a limit, the rate of answers is a mean over about this share of the deadline.
const RATE_MEMORY: f64 = 0.25;
/// A busy client reports only some of its calls: about this many in an interval, and no fewer than
/// one in `LONGEST_STRIDE`.
const INTERVAL_SAMPLES: f64 = 256.0;
const LONGEST_STRIDE: u64 = 255;

#[derive(Default)]
pub(super) struct Limiter {
    interval: Option<Interval>,
    /// The quickest and the mean latency without a queue.
    unloaded: Option<(f64, f64)>,
    answers_per_second: f64,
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

    pub(super) fn lift_if_unused(&mut self, now: Instant) {
        self.limit.take_if(|limit| limit.is_unused(now));
    }

    pub(super) fn record(&mut self, sample: Sample) {
        self.limit.iter_mut().for_each(|limit| limit.record(sample));
        if self.limit.take_if(|limit| limit.proves_futile(sample)).is_some() {
            self.unloaded = None;
        }
        if !sample.is_answered {
            return self.record_timeout(sample);
        }
        let (usual_rate, is_limited) = (self.answers_per_second, self.limit.is_some());
        let interval = self.interval.get_or_insert(Interval::starting_at(sample));
        if !is_limited && interval.has_gap_before(sample, usual_rate) {
            // Busy nodes would have kept answering, so latency has to be learnt anew.
            (*interval, self.unloaded) = (Interval::starting_at(sample), None);
        }
        interval.add(sample);
        // Each moment of a surge adds several moments to the queues, so it is acted on early.
        let is_surge = !is_limited && interval.shows_surge(usual_rate);
        if is_surge || interval.is_complete(is_limited) {
            let ended = std::mem::replace(interval, Interval::starting_at(sample));
            self.last_interval_answers = ended.answers;
            self.adjust(&ended, is_surge);
        }
    }

    fn record_timeout(&mut self, sample: Sample) {
        // While nodes work off what came before the limit, their answers understate what they can do.
        if self.limit.as_ref().is_some_and(|limit| sample.admitted <= limit.since) {
            self.interval = None;
        }
        let Some(interval) = &mut self.interval else { return };
        interval.timeouts += sample.weight as f64;
        if self.limit.is_none() && interval.shows_collapse(sample) {
            let aim = Aim {
                answers_per_second: self.answers_per_second,
                work: self.unloaded.map_or(0.0, |(_, work)| work),
                deadline: sample.allowed.as_secs_f64(),
            };
            self.limit = Some(Limit::new(aim, sample.ended));
        }
    }

    /// Sets, changes or lifts the limit at the end of an interval.
    fn adjust(&mut self, interval: &Interval, is_surge: bool) {
        let (quickest, aim) = self.learn(interval);
        let now = interval.last.ended;
        if let Some(limit) = &mut self.limit {
            limit.aim = aim;
            limit.too_slow_since =
                interval.is_too_slow().then(|| limit.too_slow_since.unwrap_or(now));
            let stays_slow =
                limit.too_slow_since.is_some_and(|it| now >= it + interval.last.allowed);
            self.limit.take_if(|limit| stays_slow || limit.is_unused(now));
        } else {
            // Among few calls of varied length, chance alone can make the quickest a slow one.
            let has_queues = interval.quickest > aim.work
                && (is_surge || interval.quickest > quickest + aim.tolerated_wait());
            self.limit = (has_queues && !interval.is_too_slow()).then(|| Limit::new(aim, now));
        }
    }

    /// Updates what is known of the nodes. The first result is their quickest latency without a queue.
    fn learn(&mut self, interval: &Interval) -> (f64, Aim) {
        let (deadline, length) = (interval.deadline(), interval.length());
        let (mean, longest_work) = (interval.mean_latency(), MOST_WORK_SHARE * deadline);
        let (quickest, work) = self.unloaded.unwrap_or((longest_work, longest_work));
        let before = Aim { answers_per_second: self.answers_per_second, work, deadline };
        let drift = if self.limit.is_none() { DRIFT * length } else { 0.0 };
        let quickest = interval.quickest.min(quickest + drift).min(longest_work);
        // Work rises slowly and falls at once, but not just because the slower calls have timed out.
        let risen = mean.min(work + drift).max(work);
        let work = risen.min(interval.time_per_answer()).min(longest_work);
        self.unloaded = Some((quickest, work));

        let change = interval.answers_per_second() - self.answers_per_second;
        self.answers_per_second += match self.limit {
            None => change,
            // Nodes with short queues could have answered more.
            Some(_) if change < 0.0 && before.has_room(mean) => 0.0,
            Some(_) => change * length / (length + RATE_MEMORY * deadline),
        };
        (quickest, Aim { answers_per_second: self.answers_per_second, work, deadline })
    }
}
