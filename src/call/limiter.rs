//! An adaptive limit on calls in flight, which keeps the nodes' queues short of callers' deadlines.
//!
//! Nodes finish work that its caller has given up on. Once their queues are longer than the
//! deadline, all of their work is of that kind. So the excess must wait in the client instead,
//! where it can expire without costing the nodes anything.
//!
//! The sign of a queue at every node is that even the quickest call takes longer and longer, while
//! answers keep coming. A slow node or a long tail leaves the quickest call as it was, and a stall
//! or a sudden slowdown interrupts the answers. Times are in seconds.

use std::time::Duration;

use tokio::time::Instant;

/// The share of their deadline that calls may spend in the nodes' queues.
const QUEUE_SHARE: f64 = 0.2;
/// The largest share of the deadline that is put down to the work itself.
const MOST_WORK_SHARE: f64 = 0.5;
/// An interval has at least this many answers, and lasts at least this share of the deadline.
const INTERVAL_ANSWERS: f64 = 12.0;
const INTERVAL_SHARE: f64 = 1.0 / 16.0;
/// Latency that grows by less than this each second is taken for work that is getting slower.
const DRIFT: f64 = 0.05;
const LEAST_LIMIT: f64 = 4.0;
/// A busy client reports only some of its calls: about this many in an interval, and no fewer than
/// one in `LONGEST_STRIDE`.
const INTERVAL_SAMPLES: f64 = 256.0;
const LONGEST_STRIDE: u64 = 255;

/// A limit is futile if, for a whole deadline, this share of the calls that it lets through time
/// out all the same. The work itself is then too slow, and a wait in the client only takes time
/// from it.
const FUTILE_SHARE: f64 = 0.2;
/// After a futile limit, no other is set for this many deadlines.
const FUTILE_REST: u32 = 16;

/// A call that was answered at its first attempt, or timed out.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) admitted: Instant,
    pub(super) ended: Instant,
    pub(super) allowed: Duration,
    pub(super) is_answered: bool,
    /// How many calls it stands for.
    pub(super) weight: u64,
}

#[derive(Default)]
pub(super) struct Limiter {
    interval: Option<Interval>,
    /// The quickest and the mean latency without a queue.
    unloaded: Option<(f64, f64)>,
    answers_per_second: f64,
    last_interval_answers: f64,
    /// `None` while there is no sign of overload.
    limit: Option<Limit>,
    /// Set after a limit has proved futile.
    rests_until: Option<Instant>,
}

struct Interval {
    started: Instant,
    last_answer: Instant,
    answers: f64,
    timeouts: f64,
    quickest: f64,
    latencies: f64,
    /// The sum of one over each deadline, so that short deadlines weigh the most.
    urgencies: f64,
}

#[derive(Clone, Copy)]
struct Limit {
    calls: f64,
    /// The latency that is aimed for.
    target: f64,
    since: Instant,
    /// When a call last ended, or the limit was last raised for want of that.
    moved_at: Instant,
    /// One deadline after a call last had to wait for the limit.
    ends: Instant,
    /// The end of the first interval in a row with many timeouts.
    failing_since: Option<Instant>,
}

impl Interval {
    fn starting(now: Instant) -> Self {
        let quickest = f64::INFINITY;
        Self {
            started: now,
            last_answer: now,
            answers: 0.0,
            timeouts: 0.0,
            quickest,
            latencies: 0.0,
            urgencies: 0.0,
        }
    }
}

/// By Little's law, this many calls in flight give that `latency`.
fn calls_for(answers_per_second: f64, latency: f64) -> f64 {
    (answers_per_second * latency).max(LEAST_LIMIT)
}

impl Limiter {
    pub(super) fn limit(&self) -> Option<u64> {
        self.limit.map(|limit| limit.calls as u64)
    }

    /// One call in this many is to be recorded. It is odd, so that calls which alternate are all seen.
    pub(super) fn sampling_stride(&self) -> u64 {
        let stride = (self.last_interval_answers / INTERVAL_SAMPLES) as u64;
        if self.limit.is_some() { 1 } else { stride.min(LONGEST_STRIDE) | 1 }
    }

    pub(super) fn record(&mut self, sample: Sample, has_queue: bool) {
        let (now, allowed) = (sample.ended, sample.allowed.as_secs_f64());
        self.limit.iter_mut().for_each(|limit| limit.moved_at = now);
        let interval = self.interval.get_or_insert(Interval::starting(now));
        if !sample.is_answered {
            interval.timeouts += sample.weight as f64;
            return;
        }
        let gap = (now - interval.last_answer).as_secs_f64();
        let is_gap = gap > INTERVAL_SHARE * allowed && gap * self.answers_per_second > 8.0;
        if is_gap && self.limit.is_none() {
            // Busy nodes would have kept answering, so latency has to be learnt anew.
            (*interval, self.unloaded) = (Interval::starting(now), None);
        }
        let latency = (now - sample.admitted).as_secs_f64();
        interval.last_answer = now;
        let weight = sample.weight as f64;
        interval.answers += weight;
        interval.quickest = interval.quickest.min(latency);
        interval.latencies += weight * latency;
        interval.urgencies += weight / allowed;
        if let Some(limit) = self.limit.as_mut().filter(|_| has_queue) {
            limit.ends = now + sample.allowed;
        }
        let length = (now - interval.started).as_secs_f64();
        if interval.answers >= INTERVAL_ANSWERS
            && length * interval.urgencies >= INTERVAL_SHARE * interval.answers
        {
            let ended = std::mem::replace(interval, Interval::starting(now));
            self.last_interval_answers = ended.answers;
            self.adjust(&ended, length, sample);
        }
    }

    /// Makes room beside the calls `in_flight` if none has ended for twice the target. They may have
    /// been lost, and would otherwise keep every call from the nodes until their deadlines.
    pub(super) fn check_progress(&mut self, in_flight: u64, now: Instant) {
        let Some(limit) = &mut self.limit else { return };
        if (now - limit.moved_at).as_secs_f64() >= 2.0 * limit.target {
            let room = calls_for(self.answers_per_second, limit.target);
            (limit.calls, limit.moved_at) = (limit.calls.max(in_flight as f64 + room), now);
        }
    }

    fn adjust(&mut self, interval: &Interval, length: f64, last: Sample) {
        let (deadline, now) = (interval.answers / interval.urgencies, last.ended);
        let (mean, rate) = (interval.latencies / interval.answers, interval.answers / length);
        let (allowance, longest_work) = (QUEUE_SHARE * deadline, MOST_WORK_SHARE * deadline);
        let (quickest, work) = self.unloaded.unwrap_or((longest_work, longest_work));
        let rise = length
            * match self.limit {
                None => DRIFT,
                // The limit has not made calls any quicker, so the work itself has become slower.
                Some(limit) if last.admitted > limit.since && mean > 1.5 * (work + allowance) => {
                    0.5
                }
                Some(_) => 0.0,
            };
        let quickest = interval.quickest.min(quickest + rise).min(longest_work);
        let work = mean.min(work + rise).min(longest_work);
        self.unloaded = Some((quickest, work));
        // Under a limit the rate is steady, and averaging takes out its noise.
        let weight = if self.limit.is_some() { 0.25 } else { 1.0 };
        self.answers_per_second += weight * (rate - self.answers_per_second);

        let target = work + allowance;
        let calls = calls_for(self.answers_per_second, target);
        let is_failing = interval.timeouts > FUTILE_SHARE * (interval.answers + interval.timeouts);
        self.limit = match self.limit {
            None if self.rests_until.is_some_and(|end| now < end) => None,
            None if interval.quickest > quickest + allowance / 2.0 => {
                let ends = now + last.allowed;
                Some(Limit { calls, target, since: now, moved_at: now, ends, failing_since: None })
            }
            Some(Limit { failing_since: Some(since), .. })
                if is_failing && now >= since + last.allowed =>
            {
                self.rests_until = Some(now + FUTILE_REST * last.allowed);
                None
            }
            Some(limit) if now < limit.ends => {
                // Calls that are stuck on a node hold places, which leaves the nodes' queues short.
                let has_room = mean < work + allowance / 2.0;
                // A change shows only after one latency, so that is the time it is spread over.
                let step = 0.25 * (length / mean).min(1.0);
                let least = limit.calls * if has_room { 1.0 + step } else { 1.0 - 2.0 * step };
                let failing_since = is_failing.then(|| limit.failing_since.unwrap_or(now));
                Some(Limit { calls: calls.max(least), target, failing_since, ..limit })
            }
            _ => None,
        };
    }
}
