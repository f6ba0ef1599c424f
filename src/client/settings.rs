//! The settings that `Client`, `Channel` and `Alternator` share.

use std::sync::Arc;
use std::time::Duration;

use super::defaults::RequestDefaults;
use super::health_check::HealthCheck;
use crate::balancer::{BalancerSettings, Stats};
use crate::call::{CallSettings, Rollout};
use crate::endpoint::Endpoint;
use crate::error::{Error, require_count, require_period};
use crate::transport::{Connector, DEFAULT_PING_INTERVAL, Protocol};

/// Sees each new list of members just before picks do.
pub(crate) type MembersListener = Arc<dyn Fn(&Arc<[Endpoint]>) + Send + Sync>;

/// Adds to the statistics, given the tier that takes the traffic.
pub(crate) type StatsHook = Arc<dyn Fn(&mut Stats, u8) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct ClientSettings {
    pub(crate) balancer: BalancerSettings,
    pub(crate) call: CallSettings,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_connection_age: Duration,
    pub(crate) max_connections_per_node: usize,
    pub(crate) protocol: Protocol,
    pub(crate) ping_interval: Duration,
    /// Whether the user's own HTTP stack carries the requests.
    pub(crate) is_delegated: bool,
    pub(crate) defaults: RequestDefaults,
    pub(crate) probe_path: Option<String>,
    pub(crate) health_check: Option<HealthCheck>,
    pub(crate) stats_hook: Option<StatsHook>,
    pub(crate) members_listener: Option<MembersListener>,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<crate::transport::Tls>,
}

impl Default for ClientSettings {
    fn default() -> Self {
        let mut balancer = BalancerSettings::default();
        balancer.policy.probes = true;
        Self {
            balancer,
            call: CallSettings::default(),
            idle_timeout: Duration::from_secs(60),
            max_connection_age: Duration::from_secs(600),
            max_connections_per_node: 256,
            protocol: Protocol::Http1,
            ping_interval: DEFAULT_PING_INTERVAL,
            is_delegated: false,
            defaults: RequestDefaults::default(),
            probe_path: None,
            health_check: None,
            stats_hook: None,
            members_listener: None,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }
}

impl ClientSettings {
    /// Checks the settings, and makes the connector that discovery and requests share.
    pub(crate) fn connector(&self) -> Result<Connector, Error> {
        self.balancer.check_refusal()?;
        self.call.validate()?;
        self.health_check.iter().try_for_each(|check| check.validate(self.protocol))?;
        require_period(self.idle_timeout, "idle_timeout")?;
        require_period(self.max_connection_age, "max_connection_age")?;
        require_period(self.ping_interval, "ping_interval")?;
        require_count(self.max_connections_per_node, 1, "max_connections_per_node")?;

        let mut connector =
            Connector::new(self.call.connect_timeout, self.balancer.environment.clone());
        connector.protocol = self.protocol;
        connector.old_balancer = self.call.rollout.as_ref().map(Rollout::old_balancer).cloned();
        #[cfg(feature = "tls")]
        connector.set_tls(self.tls.as_ref(), self.defaults.server_name.as_deref())?;
        Ok(connector)
    }
}

/// The setters of a builder that keeps [`ClientSettings`] in the given field. They do not
/// include `balancer_options!`.
macro_rules! client_options {
    ($field:ident) => {
        pub(crate) fn client_settings(&mut self) -> &mut $crate::client::ClientSettings {
            &mut self.$field
        }

        /// The time allowed for a whole call: queueing, every attempt, and the response body.
        /// The default is 15 seconds, and a hung node is noticed long before that. A
        /// [`Channel`](crate::Channel) has none by default, and none for long-running calls.
        #[must_use]
        pub fn deadline(mut self, limit: std::time::Duration) -> Self {
            self.$field.call.deadline = limit;
            self
        }

        /// The time allowed for one attempt, after which what is safe to replay goes to another
        /// node. By default only the deadline applies.
        #[must_use]
        pub fn attempt_timeout(mut self, limit: std::time::Duration) -> Self {
            self.$field.call.attempt_timeout = Some(limit);
            self
        }

        /// The time allowed for opening a connection, and for waiting until one is free. The
        /// request then moves to another node. The default is 2 seconds.
        #[must_use]
        pub fn connect_timeout(mut self, limit: std::time::Duration) -> Self {
            self.$field.call.connect_timeout = limit;
            self
        }

        /// How long an unused connection stays open. The default is a minute.
        #[must_use]
        pub fn idle_timeout(mut self, limit: std::time::Duration) -> Self {
            self.$field.idle_timeout = limit;
            self
        }

        /// How long a connection is used, less a random part of up to a quarter. New connections
        /// reach other shards of a node, and see a new certificate. The default is ten minutes.
        #[must_use]
        pub fn max_connection_age(mut self, limit: std::time::Duration) -> Self {
            self.$field.max_connection_age = limit;
            self
        }

        /// The most connections to one node, and so over HTTP/1.1 the most requests on it at once.
        /// Over HTTP/2 it holds for each Tokio runtime that sends requests. The default is 256.
        #[must_use]
        pub fn max_connections_per_node(mut self, count: usize) -> Self {
            self.$field.max_connections_per_node = count;
            self
        }

        /// The most requests under way at once. More wait their turn. The default is 8,192. A
        /// lower limit is found and applied while the nodes are overloaded.
        #[must_use]
        pub fn max_in_flight(mut self, count: usize) -> Self {
            self.$field.call.max_in_flight = count;
            self
        }

        /// The most requests that wait their turn. More fail at once, with
        /// [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded). The default is 8,192.
        #[must_use]
        pub fn max_queued(mut self, count: usize) -> Self {
            self.$field.call.max_queued = count;
            self
        }

        /// The most bytes of request bodies that wait their turn. More fail at once, with
        /// [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded). The default is 256 MiB.
        #[must_use]
        pub fn max_queued_bytes(mut self, bytes: usize) -> Self {
            self.$field.call.max_queued_bytes = bytes;
            self
        }

        /// The largest response that is buffered. The default is 64 MiB.
        #[must_use]
        pub fn max_response_bytes(mut self, bytes: usize) -> Self {
            self.$field.call.max_response_bytes = bytes;
            self
        }

        /// How failed requests are retried. The default is [`Retry::new`](crate::Retry::new).
        #[must_use]
        pub fn retry(mut self, retry: $crate::Retry) -> Self {
            self.$field.call.retry = retry;
            self
        }

        /// When a slow read gets a second copy. The default is [`Hedge::new`](crate::Hedge::new).
        #[must_use]
        pub fn hedge(mut self, hedge: $crate::Hedge) -> Self {
            self.$field.call.hedge = hedge;
            self
        }

        /// Asks every node's health endpoint at an interval. By default a node is judged by its
        /// requests alone.
        #[must_use]
        pub fn health_check(mut self, check: $crate::HealthCheck) -> Self {
            self.$field.health_check = Some(check);
            self
        }

        /// How `https://` nodes are verified. By default, against the system's roots. With this
        /// set, `http://` nodes are refused.
        ///
        /// Needs the feature `tls`.
        #[cfg(feature = "tls")]
        #[must_use]
        pub fn tls(mut self, tls: $crate::Tls) -> Self {
            self.$field.tls = Some(tls);
            self
        }
    };
}
pub(crate) use client_options;
