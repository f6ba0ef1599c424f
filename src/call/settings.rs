//! The settings of calls, whatever carries them.

use std::time::Duration;

use super::classification::UserClassifier;
use super::hedge::Hedge;
use super::retry::Retry;
use super::rollout::Rollout;
use crate::error::{Error, require, require_count, require_period};

#[derive(Clone)]
pub(crate) struct CallSettings {
    pub(crate) deadline: Duration,
    pub(crate) attempt_timeout: Option<Duration>,
    pub(crate) connect_timeout: Duration,
    pub(crate) max_in_flight: usize,
    pub(crate) max_queued: usize,
    pub(crate) max_queued_bytes: usize,
    pub(crate) max_response_bytes: usize,
    pub(crate) retry: Retry,
    pub(crate) hedge: Hedge,
    pub(crate) rollout: Option<Rollout>,
    pub(crate) classify: Option<UserClassifier>,
}

impl Default for CallSettings {
    fn default() -> Self {
        Self {
            // Longer than Alternator's own timeout of ten seconds, whose answer says more.
            deadline: Duration::from_secs(15),
            attempt_timeout: None,
            connect_timeout: Duration::from_secs(2),
            max_in_flight: 8192,
            max_queued: 8192,
            max_queued_bytes: 256 << 20,
            max_response_bytes: 64 << 20,
            retry: Retry::new(),
            hedge: Hedge::new(),
            rollout: None,
            classify: None,
        }
    }
}

impl CallSettings {
    pub(crate) fn validate(&self) -> Result<(), Error> {
        require_period(self.deadline, "deadline")?;
        self.attempt_timeout.map_or(Ok(()), |limit| require_period(limit, "attempt_timeout"))?;
        require_period(self.connect_timeout, "connect_timeout")?;
        require_count(self.max_in_flight, 1, "max_in_flight")?;
        require_count(self.max_queued, 0, "max_queued")?;
        require(self.max_response_bytes > 0, "max_response_bytes", "it must be more than zero")?;
        self.retry.validate()?;
        self.hedge.validate()
    }
}
