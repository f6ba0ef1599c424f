//! The settings of active health checks.

use std::time::Duration;

use crate::error::{Error, require, require_period};
use crate::transport::Protocol;

/// Asks each node's own health endpoint at an interval, and leaves out the nodes that fail.
///
/// This lets a node ask to be drained: its requests finish, and it gets no new ones. It shows as
/// [`Symptom::FailedCheck`](crate::Symptom::FailedCheck). If every node fails, all are used.
/// A node is checked as soon as it is listed, and that first result needs no threshold.
///
/// ```
/// use std::time::Duration;
///
/// let check = alternator_lb::HealthCheck::get("/healthz").interval(Duration::from_secs(5));
/// ```
#[derive(Clone, Debug)]
pub struct HealthCheck {
    pub(super) target: Target,
    pub(super) interval: Duration,
    pub(super) timeout: Duration,
    pub(super) unhealthy_threshold: u32,
    pub(super) healthy_threshold: u32,
    pub(super) statuses: Vec<u16>,
}

#[derive(Clone, Debug)]
pub(super) enum Target {
    Path(String),
    #[cfg(feature = "http2")]
    GrpcService(String),
}

impl HealthCheck {
    pub(super) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

    /// Checks with a `GET` of `path`, on a connection of its own.
    pub fn get(path: impl Into<String>) -> Self {
        Self {
            target: Target::Path(path.into()),
            interval: Duration::from_secs(2),
            timeout: Self::DEFAULT_TIMEOUT,
            unhealthy_threshold: 2,
            healthy_threshold: 2,
            statuses: (200..300).collect(),
        }
    }

    /// Checks with `grpc.health.v1`, which must say that `service` is `SERVING`. An empty name asks
    /// about the whole server. A server that has no health service passes.
    ///
    /// Needs the feature `http2`.
    #[cfg(feature = "http2")]
    pub fn grpc(service: impl Into<String>) -> Self {
        Self { target: Target::GrpcService(service.into()), ..Self::get("") }
    }

    /// The pause between two checks of a node, less a random part of up to a quarter. The default
    /// is 2 seconds.
    #[must_use]
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// The time allowed for the answer, once connected. The default is 2 seconds.
    #[must_use]
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// How many checks in a row must fail for a node to be left out. The default is 2.
    #[must_use]
    pub fn unhealthy_threshold(mut self, checks: u32) -> Self {
        self.unhealthy_threshold = checks;
        self
    }

    /// How many checks in a row must pass for it to return. The default is 2.
    #[must_use]
    pub fn healthy_threshold(mut self, checks: u32) -> Self {
        self.healthy_threshold = checks;
        self
    }

    /// The statuses that pass, such as `[200, 204]` or `200..400`. The default is any 2xx.
    #[must_use]
    pub fn expected_statuses(mut self, statuses: impl IntoIterator<Item = u16>) -> Self {
        self.statuses = statuses.into_iter().take(1 << 16).collect();
        self
    }

    pub(super) fn validate(&self, protocol: Protocol) -> Result<(), Error> {
        let can_be_sent = matches!(self.target, Target::Path(_)) || protocol != Protocol::Http1;
        require(can_be_sent, "health_check", "gRPC needs HTTP/2, and this client speaks HTTP/1.1")?;
        require_period(self.interval, "health_check.interval")?;
        require_period(self.timeout, "health_check.timeout")?;
        let rule = "it must be at least 1";
        require(self.unhealthy_threshold > 0, "health_check.unhealthy_threshold", rule)?;
        require(self.healthy_threshold > 0, "health_check.healthy_threshold", rule)?;
        let is_valid = !self.statuses.is_empty()
            && self.statuses.iter().all(|status| (200..600).contains(status));
        require(is_valid, "health_check.expected_statuses", "it needs statuses from 200 to 599")
    }
}
