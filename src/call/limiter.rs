//! An adaptive limit on calls in flight, which keeps the nodes' queues short of callers' deadlines.
//!
//! Nodes finish work that its caller has given up on. Once their queues are longer than the
//! deadline, all of their work is of that kind. So when calls start to use much of their time, the
//! excess waits in the client instead, where it can expire without costing the nodes anything.

use std::time::Duration;

use tokio::time::Instant;

/// The share of their deadline that calls may use on average. The rest is for the tail, and for
/// waiting in the client.
const TARGET: f64 = 1.0 / 3.0;
/// The fewest calls that a decision rests on.
const SAMPLES: f64 = 12.0;
const LEAST_LIMIT: f64 = 4.0;

/// A call that was answered, or ran out of time.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) admitted: Instant,
    pub(super) ended: Instant,
    pub(super) allowed: Duration,
    pub(super) is_answered: bool,
}

pub(super) struct Limiter {
    /// `None` while there is no sign of overload.
    limit: Option<f64>,
    /// Above `TARGET` once the nodes have proved to be slow even without a queue.
    target: f64,
    /// The limit before the last cut, and the share of the deadline that calls used under it.
    before_cut: Option<(f64, f64)>,
    round: Round,
}

#[derive(Default)]
struct Round {
    started: Option<Instant>,
    calls: f64,
    timeouts: f64,
    seconds: f64,
    shares: f64,
    had_queue: bool,
}

impl Limiter {
    pub(super) fn new() -> Self {
        Self { limit: None, target: TARGET, before_cut: None, round: Round::default() }
    }

    pub(super) fn limit(&self) -> Option<usize> {
        self.limit.map(|limit| limit as usize)
    }

    pub(super) fn record(&mut self, sample: Sample, in_flight: usize, has_queue: bool) {
        let round = &mut self.round;
        let started = *round.started.get_or_insert(sample.ended);
        round.had_queue |= has_queue;
        // Timeouts alone also come from a hung node, so they start no limit. Under a limit, only
        // the calls that were admitted under it show its effect.
        if self.limit.map_or(!sample.is_answered, |_| sample.admitted < started) {
            return;
        }
        let seconds = (sample.ended - sample.admitted).as_secs_f64();
        round.calls += 1.0;
        round.timeouts += f64::from(!sample.is_answered);
        round.seconds += seconds;
        round.shares += seconds / sample.allowed.as_secs_f64();

        let (latency, share) = (round.seconds / round.calls, round.shares / round.calls);
        let length = (sample.ended - started).as_secs_f64();
        // The quick calls of a round end first, so a limit is judged only once the slow ones have.
        let least_length = latency * if self.limit.is_some() { 2.0 } else { 0.125 };
        if round.calls < SAMPLES.min(self.limit.unwrap_or(SAMPLES)) || length <= least_length {
            return;
        }
        // By Little's law, this many calls are in flight if they arrive as fast as they end.
        let steady = round.calls / length * latency;
        self.limit = match self.limit {
            None => self.first_limit(share, steady, in_flight as f64),
            Some(limit) => self.next_limit(limit, share),
        }
        .map(|limit| limit.max(LEAST_LIMIT));
        self.round = Round { started: self.limit.map(|_| sample.ended), ..Round::default() };
    }

    fn first_limit(&mut self, share: f64, steady: f64, in_flight: f64) -> Option<f64> {
        if share < TARGET / 2.0 {
            self.target = TARGET;
        }
        let is_piling_up = share > self.target && in_flight > 1.5 * steady;
        (is_piling_up || share > 2.0 * self.target).then(|| steady * self.target / share)
    }

    fn next_limit(&mut self, limit: f64, share: f64) -> Option<f64> {
        let before_cut = self.before_cut.take();
        if !self.round.had_queue {
            return None;
        }
        if 2.0 * self.round.timeouts > self.round.calls {
            return Some(limit / 2.0);
        }
        if let Some((limit_before, _)) = before_cut.filter(|&(_, before)| share > 0.9 * before) {
            // Sending less made calls no faster, so their time is not spent in a queue.
            self.target = 1.25 * share;
            return Some(1.25 * limit_before);
        }
        let room = self.target / share;
        self.target = (0.97 * self.target).max(TARGET);
        if room >= 0.85 {
            return Some(limit * room.clamp(1.0, 2.0));
        }
        // A smaller cut would have no effect that could be told from noise.
        self.before_cut = Some((limit, share));
        Some(limit * room.clamp(0.5, 0.75))
    }
}
