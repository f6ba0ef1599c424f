//! The user's settings for taking nodes out of rotation.

use std::time::Duration;

use crate::error::{Error, require, require_period};

/// When nodes are taken out of rotation, and for how long. Envoy calls this outlier detection.
///
/// A node is judged against its peers, so trouble that every node has ejects none.
#[derive(Clone, Debug)]
pub struct Health {
    pub(super) is_enabled: bool,
    pub(super) consecutive_failures: u32,
    pub(super) base_ejection_time: Duration,
    pub(super) max_ejection_time: Duration,
    pub(super) max_ejection_percent: u8,
    pub(super) slow_factor: f64,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            is_enabled: true,
            consecutive_failures: 5,
            base_ejection_time: Duration::from_millis(100),
            max_ejection_time: Duration::from_secs(5),
            max_ejection_percent: 100,
            slow_factor: 4.0,
        }
    }
}

impl Health {
    /// The defaults, which each setting states.
    pub fn new() -> Self {
        Self::default()
    }

    /// No node is ever ejected, probed or given less traffic. Retries and hedges go on.
    pub fn disabled() -> Self {
        Self { is_enabled: false, ..Self::default() }
    }

    /// How many failed, unanswered or slow requests in a row eject a node whose peers have none.
    /// It takes more if they have some. From 1 to 1,000; the default is 5.
    #[must_use]
    pub fn consecutive_failures(mut self, count: u32) -> Self {
        self.consecutive_failures = count;
        self
    }

    /// The length of a first ejection, before up to a quarter is added at random. It doubles with
    /// each further one. The default is 100 ms.
    #[must_use]
    pub fn base_ejection_time(mut self, time: Duration) -> Self {
        self.base_ejection_time = time;
        self
    }

    /// The longest ejection, unless the base time is longer. The default is 5 seconds.
    #[must_use]
    pub fn max_ejection_time(mut self, time: Duration) -> Self {
        self.max_ejection_time = time;
        self
    }

    /// The most nodes that are out at once, from 0 to 100. The default is 100, since ejected nodes
    /// are used when no other is left. Slowness alone never ejects more than half.
    #[must_use]
    pub fn max_ejection_percent(mut self, percent: u8) -> Self {
        self.max_ejection_percent = percent;
        self
    }

    /// An answer is slow if it takes this many times the usual for its operation, with 5 ms added
    /// to both. A node gets less traffic from half of that on. At least 2; the default is 4.
    /// With `f64::INFINITY`, slowness is ignored.
    #[must_use]
    pub fn slow_factor(mut self, factor: f64) -> Self {
        self.slow_factor = factor;
        self
    }

    pub(super) fn longest_ejection(&self) -> Duration {
        self.max_ejection_time.max(self.base_ejection_time)
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        let (failures, percent) = (self.consecutive_failures, self.max_ejection_percent);
        let rule = "it must be from 1 to 1,000";
        require((1..=1000).contains(&failures), "health.consecutive_failures", rule)?;
        require_period(self.base_ejection_time, "health.base_ejection_time")?;
        require_period(self.max_ejection_time, "health.max_ejection_time")?;
        require(percent <= 100, "health.max_ejection_percent", "it must be from 0 to 100")?;
        require(self.slow_factor >= 2.0, "health.slow_factor", "it must be at least 2")
    }
}
