//! Tells when a limit only holds calls up. Times are in seconds.
//!
//! A limit shrinks while calls take longer than is aimed for. That shortens a queue, and leaves the
//! rate of answers as it was. If the work itself has become slow, it cuts the rate instead, and
//! leaves the latency as it was, so the limit would shrink without end.

use super::aim::Aim;
use super::interval::{Interval, Sample};

/// Periods of this share of the deadline are compared, since chance decides too much in shorter ones.
const PERIOD: f64 = 0.5;
/// Latency is the same while it changes by less than this factor.
const LATENCY_TOLERANCE: f64 = 4.0 / 3.0;
/// Clients that share the nodes take turns at yielding a little, so only a deep cut in the rate counts.
const DEEP_CUT: f64 = 2.5;

#[derive(Default)]
pub(super) struct Decline {
    period: Option<Interval>,
    /// `None` while calls take no longer than is aimed for.
    start: Option<Start>,
    /// Whether the period before has proved that the work is slow.
    has_just_proved: bool,
}

#[derive(Clone, Copy)]
struct Start {
    latency: f64,
    answers_per_second: f64,
}

impl Decline {
    /// Takes a call that was let in under the limit, and returns the time that each answer takes if
    /// shrinking the limit has proved not to shorten it.
    pub(super) fn record(&mut self, sample: Sample, aim: Aim) -> Option<f64> {
        if !sample.is_answered {
            self.period.iter_mut().for_each(|period| period.timeouts += sample.weight as f64);
            return None;
        }
        let period = self.period.get_or_insert(Interval::starting_at(sample));
        period.add(sample);
        if !period.is_complete(true) || period.length() < PERIOD * period.deadline() {
            return None;
        }
        let ended = std::mem::replace(period, Interval::starting_at(sample));
        // The rest of a backlog can pass for slow work. The next calls are then much quicker.
        let time = ended.time_per_answer();
        let is_correction = self.has_just_proved && LATENCY_TOLERANCE * time < aim.work;
        self.has_just_proved = self.proves_slow_work(&ended, aim);
        (self.has_just_proved || is_correction).then_some(time)
    }

    /// Leaves out the calls since the last period, which met another limit.
    pub(super) fn restart_period(&mut self) {
        self.period = None;
    }

    fn proves_slow_work(&mut self, period: &Interval, aim: Aim) -> bool {
        if period.time_per_answer() <= aim.latency() {
            self.start = None;
            return false;
        }
        let (latency, answers_per_second) = (period.time_per_call(), period.answers_per_second());
        // When nodes lose capacity the rate falls too, but their latency rises and then falls.
        let same = latency / LATENCY_TOLERANCE..latency * LATENCY_TOLERANCE;
        let Some(start) = self.start.as_mut().filter(|start| same.contains(&start.latency)) else {
            self.start = Some(Start { latency, answers_per_second });
            return false;
        };
        start.answers_per_second = start.answers_per_second.max(answers_per_second);
        let is_proved = DEEP_CUT * answers_per_second < start.answers_per_second || aim.is_least();
        self.start.take_if(|_| is_proved).is_some()
    }
}
