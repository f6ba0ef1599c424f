//! How many calls usually come in a second. Times are in seconds.
//!
//! Latency that grows just as many more calls come is a queue. Without such a surge, it may as well
//! be the work that has become slower.

use super::interval::Sample;

/// The usual rate is a mean over about this many deadlines.
const MEMORY: f64 = 8.0;
/// A surge is this many times the usual calls, and this many standard deviations beyond.
const SURGE: f64 = 1.25;
const DEVIATIONS: f64 = 4.0;

/// Both sums fade alike, so their ratio is right from the start.
#[derive(Default)]
pub(super) struct Demand {
    calls: f64,
    time: f64,
    last: Option<Sample>,
}

impl Demand {
    /// Takes in the calls that were let in before `sample`.
    pub(super) fn add(&mut self, sample: Sample) {
        let last = self.last.get_or_insert(sample);
        if sample.number > last.number {
            let time = (sample.admitted - last.admitted).as_secs_f64();
            let memory = MEMORY * sample.allowed.as_secs_f64();
            let kept = memory / (memory + time);
            self.calls = kept * (self.calls + (sample.number - last.number) as f64);
            self.time = kept * (self.time + time);
            *last = sample;
        }
    }

    /// Whether far more calls than usual came while `sample` was in flight.
    pub(super) fn has_surged(&self, sample: Sample) -> bool {
        let usual = self.calls / self.time * sample.latency();
        // The square root of a count of random arrivals has a standard deviation of one half.
        self.time > sample.latency()
            && (sample.later_calls as f64).sqrt() > (SURGE * usual).sqrt() + DEVIATIONS / 2.0
    }
}
