//! What both clients did under one fault.

use std::time::Duration;

use super::scenario::{Measurement, Scenario};

pub struct Comparison {
    pub scenario: Scenario,
    pub ours: Measurement,
    pub official: Measurement,
    /// The official client, with a limit on each attempt.
    pub with_timeout: Measurement,
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
