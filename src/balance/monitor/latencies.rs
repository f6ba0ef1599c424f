//! The latencies of one class of request, over the nodes in rotation.

use crate::balance::clock::{Nanos, SECOND};
use crate::balance::latency::{Expectation, Histogram};

/// About how many answers the latencies are drawn from.
const SAMPLES: f64 = 400.0;
/// After this long without a success, errors are taken to be the normal work.
const SUCCESS_MEMORY: Nanos = 10 * SECOND;

#[derive(Default)]
pub(super) struct Latencies {
    histogram: Histogram,
    is_changed: bool,
    last_success: Option<Nanos>,
    holds_errors: bool,
}

impl Latencies {
    /// Says whether an answer's latency is comparable with the others'. An error such as 404 may
    /// have taken no work, so beside successes it would make the nodes that do work look slow.
    pub(super) fn admits(&mut self, is_error: bool, expectation: &Expectation, now: Nanos) -> bool {
        if is_error {
            self.holds_errors = self.last_success.is_none_or(|at| now - at >= SUCCESS_MEMORY);
            return self.holds_errors;
        }
        if self.holds_errors {
            *self = Self::default();
            expectation.forget();
        }
        self.last_success = Some(now);
        true
    }

    pub(super) fn add(&mut self, latency: Nanos) {
        self.histogram.add(latency);
        self.is_changed = true;
    }

    pub(super) fn publish(&mut self, expectation: &Expectation) {
        if std::mem::take(&mut self.is_changed) {
            expectation.update(&self.histogram);
            self.histogram.limit_to(SAMPLES);
        }
    }
}
