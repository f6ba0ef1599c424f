//! The settings that `Client` and `Alternator` share.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;

use super::dispatcher::Dispatcher;
use super::{Client, Hedge, Retry, Rollout, Shared};
use crate::balancer::{Balancer, BalancerSettings, Engine, balancer_options};
use crate::discovery::Discover;
use crate::error::{Error, require, require_period};
use crate::transport::Connector;

const MAX_COUNT: usize = 10_000_000;

#[derive(Clone)]
pub(crate) struct ClientSettings {
    pub(crate) balancer: BalancerSettings,
    pub(crate) deadline: Duration,
    pub(crate) attempt_timeout: Option<Duration>,
    pub(crate) connect_timeout: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_connections_per_node: usize,
    pub(crate) max_in_flight: usize,
    pub(crate) max_queued: usize,
    pub(crate) max_response_bytes: usize,
    pub(crate) retry: Retry,
    pub(crate) hedge: Option<Hedge>,
    pub(crate) rollout: Option<Rollout>,
    pub(crate) probe_path: Option<String>,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<crate::Tls>,
}

impl Default for ClientSettings {
    fn default() -> Self {
        let mut balancer = BalancerSettings::default();
        balancer.policy.probes = true;
        Self {
            balancer,
            // Longer than Alternator's own timeout of ten seconds, whose answer says more.
            deadline: Duration::from_secs(15),
            attempt_timeout: None,
            connect_timeout: Duration::from_secs(2),
            idle_timeout: Duration::from_secs(60),
            max_connections_per_node: 256,
            max_in_flight: 8192,
            max_queued: 8192,
            max_response_bytes: 64 << 20,
            retry: Retry::new(),
            hedge: None,
            rollout: None,
            probe_path: None,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }
}

impl ClientSettings {
    /// Checks the settings, and makes the connector that discovery and requests share.
    pub(crate) fn connector(&self) -> Result<Connector, Error> {
        require_period(self.deadline, "deadline")?;
        self.attempt_timeout.map_or(Ok(()), |limit| require_period(limit, "attempt_timeout"))?;
        require_period(self.connect_timeout, "connect_timeout")?;
        require_period(self.idle_timeout, "idle_timeout")?;
        let count = |count, name| {
            require((1..=MAX_COUNT).contains(&count), name, "it must be from 1 to 10,000,000")
        };
        count(self.max_connections_per_node, "max_connections_per_node")?;
        count(self.max_in_flight, "max_in_flight")?;
        require(self.max_queued <= MAX_COUNT, "max_queued", "it must be at most 10,000,000")?;
        require(self.max_response_bytes > 0, "max_response_bytes", "it must be more than zero")?;
        self.retry.validate()?;
        self.hedge.as_ref().map_or(Ok(()), Hedge::validate)?;

        let connector = Connector::new(self.connect_timeout, self.balancer.environment.clone());
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return connector.with_tls(tls);
        }
        Ok(connector)
    }

    pub(super) fn probe_target(&self) -> Result<Option<Uri>, Error> {
        let target = |path: &String| path.parse().ok().filter(|_| path.starts_with('/'));
        let invalid = || Error::config("probe_path", "it must be a path that starts with /");
        self.probe_path.as_ref().map(|path| target(path).ok_or_else(invalid)).transpose()
    }

    /// Starts a client, and returns once the first list is in.
    pub(crate) async fn connect(
        self,
        discovery: impl Discover,
        connector: Connector,
    ) -> Result<Client, Error> {
        let client = self.assemble(connector.clone())?;
        let dispatcher = client.dispatcher();
        dispatcher.engine.connect(discovery, dispatcher.clone()).await?;
        dispatcher.engine.fleet.members().iter().try_for_each(|node| connector.check(node))?;
        Ok(client)
    }

    pub(crate) fn connect_lazy(
        self,
        discovery: impl Discover,
        connector: Connector,
    ) -> Result<Client, Error> {
        let client = self.assemble(connector)?;
        client.dispatcher().engine.connect_lazy(discovery, client.dispatcher().clone());
        Ok(client)
    }

    fn assemble(self, connector: Connector) -> Result<Client, Error> {
        let balancer = Balancer::owning(Engine::new(self.balancer.clone())?);
        let dispatcher = Dispatcher::start(Arc::clone(balancer.engine()), self, connector)?;
        Ok(Client(Arc::new(Shared { balancer, dispatcher })))
    }
}

/// The setters of a builder that keeps [`ClientSettings`] in the given field. They do not
/// include `balancer_options!`.
macro_rules! client_options {
    ($field:ident) => {
        /// The time allowed for a whole call: queueing, every attempt, and the response body.
        /// The default is 15 seconds. A hung node is noticed long before that.
        #[must_use]
        pub fn deadline(mut self, limit: std::time::Duration) -> Self {
            self.$field.deadline = limit;
            self
        }

        /// The time allowed for one attempt, after which what is safe to replay goes to another
        /// node. By default only the deadline applies.
        #[must_use]
        pub fn attempt_timeout(mut self, limit: std::time::Duration) -> Self {
            self.$field.attempt_timeout = Some(limit);
            self
        }

        /// The time allowed for opening a connection, and for waiting until one is free. The
        /// request then moves to another node. The default is 2 seconds.
        #[must_use]
        pub fn connect_timeout(mut self, limit: std::time::Duration) -> Self {
            self.$field.connect_timeout = limit;
            self
        }

        /// How long an unused connection stays open. The default is a minute.
        #[must_use]
        pub fn idle_timeout(mut self, limit: std::time::Duration) -> Self {
            self.$field.idle_timeout = limit;
            self
        }

        /// The most connections to one node, and so the most requests on it at once. The
        /// default is 256.
        #[must_use]
        pub fn max_connections_per_node(mut self, count: usize) -> Self {
            self.$field.max_connections_per_node = count;
            self
        }

        /// The most requests under way at once. More wait their turn. The default is 8,192.
        #[must_use]
        pub fn max_in_flight(mut self, count: usize) -> Self {
            self.$field.max_in_flight = count;
            self
        }

        /// The most requests that wait their turn. More fail at once, with
        /// [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded). The default is 8,192.
        #[must_use]
        pub fn max_queued(mut self, count: usize) -> Self {
            self.$field.max_queued = count;
            self
        }

        /// The largest response that is buffered. The default is 64 MiB.
        #[must_use]
        pub fn max_response_bytes(mut self, bytes: usize) -> Self {
            self.$field.max_response_bytes = bytes;
            self
        }

        /// How failed requests are retried. The default is [`Retry::new`](crate::Retry::new).
        #[must_use]
        pub fn retry(mut self, retry: $crate::Retry) -> Self {
            self.$field.retry = retry;
            self
        }

        /// Sends slow reads to a second node as well. Off by default.
        #[must_use]
        pub fn hedge(mut self, hedge: $crate::Hedge) -> Self {
            self.$field.hedge = Some(hedge);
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

/// Configures a [`Client`].
pub struct ClientBuilder<D> {
    discovery: D,
    settings: ClientSettings,
}

impl<D: Discover> ClientBuilder<D> {
    pub(super) fn new(discovery: D) -> Self {
        Self { discovery, settings: ClientSettings::default() }
    }

    balancer_options!(settings.balancer);
    client_options!(settings);

    /// The path that probes `GET`. A node must answer it with 2xx to return to rotation. By
    /// default probes are `OPTIONS *`, and any answer will do.
    #[must_use]
    pub fn probe_path(mut self, path: impl Into<String>) -> Self {
        self.settings.probe_path = Some(path.into());
        self
    }

    /// Shares the traffic with an old load balancer. By default all of it goes direct.
    #[must_use]
    pub fn rollout(mut self, rollout: Rollout) -> Self {
        self.settings.rollout = Some(rollout);
        self
    }

    /// Starts the client, and returns once the first list of nodes is in.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the first discovery fails or lists no node.
    pub async fn connect(self) -> Result<Client, Error> {
        let connector = self.settings.connector()?;
        self.settings.connect(self.discovery, connector).await
    }

    /// Starts the client without waiting. Requests wait for the first list, up to their deadline.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or this is called outside a Tokio runtime.
    pub fn connect_lazy(self) -> Result<Client, Error> {
        let connector = self.settings.connector()?;
        self.settings.connect_lazy(self.discovery, connector)
    }
}

impl<D> fmt::Debug for ClientBuilder<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").finish_non_exhaustive()
    }
}
