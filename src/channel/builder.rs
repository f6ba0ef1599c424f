//! Starting a [`Channel`], or a [`BalanceLayer`].

use std::fmt;

use http::request::Parts;

use super::handle::Channel;
use super::layer::BalanceLayer;
use super::methods::{Declared, Methods};
use super::route::{Router, Rules};
use crate::balance::hash_key;
use crate::balancer::balancer_options;
use crate::client::{ClientSettings, Owner, client_options, service_options};
use crate::discovery::Discover;
use crate::error::{Error, LONGEST_PERIOD};
use crate::sync::StripedArc;
use crate::transport::{Connector, Protocol};

/// Configures a [`Channel`], or a [`BalanceLayer`].
pub struct ChannelBuilder<D> {
    discovery: D,
    settings: ClientSettings,
    rules: Rules,
}

impl Channel {
    /// Starts to configure a channel to the nodes that `discovery` lists.
    #[must_use]
    pub fn builder<D: Discover>(discovery: D) -> ChannelBuilder<D> {
        let mut settings = ClientSettings::default();
        settings.call.deadline = LONGEST_PERIOD;
        #[cfg(feature = "http2")]
        {
            settings.protocol = Protocol::Auto;
        }
        let methods = Methods::default();
        let rules = Rules { key_of: None, methods, replay_buffer: 1 << 20, carries_grpc: true };
        ChannelBuilder { discovery, settings, rules }
    }
}

impl<D: Discover> ChannelBuilder<D> {
    balancer_options!(settings.balancer);
    client_options!(settings);
    service_options!(settings);

    /// Which version of HTTP is spoken. The default is `Protocol::Auto`, or HTTP/1.1 without the
    /// feature `http2`.
    #[must_use]
    pub fn protocol(mut self, protocol: Protocol) -> Self {
        self.settings.protocol = protocol;
        self
    }

    /// Takes a request's key from this header, or entry of gRPC metadata, unless its
    /// [`RequestOptions`](crate::RequestOptions) have one. This replaces [`key_by`](Self::key_by).
    #[must_use]
    pub fn key_header(mut self, name: impl AsRef<str>) -> Self {
        let result = self.rules.set_key_header(name.as_ref());
        self.settings.balancer.refuse_later(result);
        self
    }

    /// Works out a request's key from its head, unless its
    /// [`RequestOptions`](crate::RequestOptions) have one.
    #[must_use]
    pub fn key_by<K: AsRef<[u8]>>(
        mut self,
        key: impl Fn(&Parts) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        self.rules.key_of = Some(Box::new(move |head| Some(hash_key(key(head)?.as_ref()))));
        self
    }

    /// Declares methods that change nothing. They are retried after a failure, get a second copy
    /// when they are late, and leave a node that hangs.
    ///
    /// Each is `package.Service/Method`, `package.Service/*`, or any other request's path. Calls add up.
    #[must_use]
    pub fn reads(self, methods: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.declare("reads", methods, Declared::READ)
    }

    /// Declares methods that leave the same state if they run twice, named as for
    /// [`reads`](Self::reads). They are retried after a failure, but never for being late.
    #[must_use]
    pub fn idempotent(self, methods: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.declare("idempotent", methods, Declared::IDEMPOTENT)
    }

    /// Declares streams, and other methods that are slow by nature, named as for
    /// [`reads`](Self::reads). They are never late, and [`deadline`](Self::deadline) does not
    /// apply to them.
    #[must_use]
    pub fn long_running(self, methods: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.declare("long_running", methods, Declared::LONG_RUNNING)
    }

    fn declare(
        mut self,
        setting: &str,
        methods: impl IntoIterator<Item: AsRef<str>>,
        declared: Declared,
    ) -> Self {
        let declare =
            |method: _| self.rules.methods.declare(setting, AsRef::as_ref(&method), declared);
        self.settings.balancer.refuse_later(methods.into_iter().try_for_each(declare));
        self
    }

    /// How much of a streamed request body is kept for a retry. Once more has been sent, the
    /// request has no further attempt. The default is 1 MiB. A body that comes in one piece is in
    /// memory anyway, and is kept at any size.
    #[must_use]
    pub fn replay_buffer(mut self, bytes: usize) -> Self {
        self.rules.replay_buffer = bytes;
        self
    }

    /// Starts the channel, and returns once the first list of nodes is in.
    ///
    /// In a fleet of up to 64 nodes, those that are expected to speak HTTP/2 are then dialled in
    /// the background, so that first calls need not wait for a handshake.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the first discovery fails or lists no node.
    pub async fn connect(mut self) -> Result<Channel, Error> {
        let connector = self.prepare()?;
        #[cfg(feature = "http2")]
        let is_delegated = self.settings.is_delegated;
        let owner = Owner::start(self.settings, connector, self.discovery).await?;
        #[cfg(feature = "http2")]
        if !is_delegated {
            owner.core().preconnect();
        }
        Ok(Channel(StripedArc::new(Router { owner, rules: self.rules })))
    }

    /// Starts the channel without waiting. Requests wait for the first list, up to their deadline,
    /// or for 15 seconds if they have none.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or this is called outside a Tokio runtime.
    pub fn connect_lazy(mut self) -> Result<Channel, Error> {
        let connector = self.prepare()?;
        let owner = Owner::start_lazy(self.settings, connector, self.discovery)?;
        Ok(Channel(StripedArc::new(Router { owner, rules: self.rules })))
    }

    /// Like [`connect`](Self::connect), for requests that your own HTTP stack carries. The settings
    /// of connections and TLS then apply only to probes and health checks, which bypass the stack.
    /// There are none unless `probe_path` or `health_check` is set.
    ///
    /// # Errors
    ///
    /// As for `connect`.
    pub async fn connect_layer(self) -> Result<BalanceLayer, Error> {
        self.delegated().connect().await.map(BalanceLayer::new)
    }

    /// Like [`connect_layer`](Self::connect_layer), without waiting for the first list.
    ///
    /// # Errors
    ///
    /// As for [`connect_lazy`](Self::connect_lazy).
    pub fn connect_layer_lazy(self) -> Result<BalanceLayer, Error> {
        self.delegated().connect_lazy().map(BalanceLayer::new)
    }

    pub(crate) fn rules(&mut self) -> &mut Rules {
        &mut self.rules
    }

    fn delegated(mut self) -> Self {
        self.settings.is_delegated = true;
        // Probes would bypass the stack, which may be the only way to the nodes.
        self.settings.balancer.policy.probes = self.settings.probe_path.is_some();
        self
    }

    fn prepare(&mut self) -> Result<Connector, Error> {
        let ClientSettings { is_delegated, protocol, .. } = self.settings;
        self.rules.carries_grpc = is_delegated || protocol != Protocol::Http1;
        self.settings.connector()
    }
}

impl<D> fmt::Debug for ChannelBuilder<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChannelBuilder").finish_non_exhaustive()
    }
}
