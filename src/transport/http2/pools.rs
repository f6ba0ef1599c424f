//! The HTTP/2 transport: pools for each node, and which requests belong in them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::Version;
use tokio::time::Instant;

use super::exchange::StreamExchange;
use super::node_pools::NodePools;
use super::pool::{Opened, Pool};
use crate::call::{OpenOptions, TransportError};
use crate::endpoint::{Endpoint, Scheme};
use crate::transport::connector::Connector;
use crate::transport::http1::PoolSettings;
use crate::transport::protocol::Protocol;
use crate::transport::table::NodeTable;

pub(crate) struct Pools {
    connector: Connector,
    settings: PoolSettings,
    table: NodeTable<NodePools>,
}

impl Pools {
    pub(crate) fn new(connector: Connector, settings: PoolSettings) -> Self {
        Self { connector, settings, table: NodeTable::new() }
    }

    pub(crate) fn set_nodes<'a>(&self, nodes: impl IntoIterator<Item = &'a Endpoint>) {
        self.table.set_nodes(nodes, |node| self.new_pools(node), NodePools::set_closed);
    }

    /// Whether a request that insists on `version` is for HTTP/2, as far as is known now.
    pub(crate) fn carries(&self, node: &Endpoint, version: Option<Version>, now: Instant) -> bool {
        match (version, node.transport()) {
            (Some(version), _) => version == Version::HTTP_2,
            _ if self.connector.protocol == Protocol::Http2 => true,
            (None, Scheme::Https) => self.table.with(node, |it| it.chose_http1(now)) != Some(true),
            (None, scheme) => scheme == Scheme::H2c,
        }
    }

    pub(crate) fn preconnect(&self, node: &Endpoint) {
        if self.carries(node, None, Instant::now()) {
            self.pools(node).own().preconnect(self.connector.timeout);
        }
    }

    pub(crate) fn try_open(&self, node: &Endpoint, now: Instant) -> Option<StreamExchange> {
        self.with_own(node, |pool| pool.try_open(now))?
    }

    /// `None` if the request is for HTTP/1.
    pub(crate) async fn open(
        &self,
        node: &Endpoint,
        version: Option<Version>,
        options: OpenOptions,
    ) -> Opened {
        if !self.carries(node, version, Instant::now()) {
            return Ok(None);
        }
        let pool = self.pools(node).own();
        self.unless_required(pool.open(options).await, version)
    }

    /// Like [`open`](Self::open), on a connection outside the pool. A node that has been sent
    /// gRPC calls may speak nothing else, so it gets HTTP/2 whatever its scheme.
    pub(crate) async fn connect(&self, node: &Endpoint, version: Option<Version>) -> Opened {
        let pools = self.pools(node);
        let has_had_grpc = node.transport() == Scheme::Http && pools.has_been_used();
        if !has_had_grpc && !self.carries(node, version, Instant::now()) {
            return Ok(None);
        }
        self.unless_required(pools.new_pool().connect(self.connector.timeout).await, version)
    }

    fn unless_required(&self, opened: Opened, version: Option<Version>) -> Opened {
        let is_required = version.is_some() || self.connector.protocol == Protocol::Http2;
        match opened {
            Ok(None) if is_required => {
                Err(TransportError::Connect(io::Error::other("the server does not offer HTTP/2")))
            }
            opened => opened,
        }
    }

    pub(crate) fn doubt_silent(&self, node: &Endpoint, silence: Duration) {
        self.with_own(node, |pool| pool.doubt_silent(silence));
    }

    pub(crate) fn sweep(&self, idle_timeout: Duration) {
        self.table.for_each(|pools| pools.sweep(idle_timeout));
    }

    pub(crate) fn close_idle(&self, node: &Endpoint) {
        self.table.with(node, |pools| pools.sweep(Duration::ZERO));
    }

    pub(crate) fn connections(&self, node: &Endpoint) -> usize {
        self.table.with(node, |pools| pools.connections()).unwrap_or(0)
    }

    pub(crate) fn is_exhausted(&self, node: &Endpoint) -> bool {
        self.with_own(node, |pool| pool.is_exhausted()) == Some(true)
    }

    #[inline]
    fn with_own<R>(&self, node: &Endpoint, visit: impl FnOnce(&Arc<Pool>) -> R) -> Option<R> {
        self.table.with(node, |pools| pools.with_own(visit))?
    }

    /// A request that picked a node just before it left gets a pool for itself alone.
    fn pools(&self, node: &Endpoint) -> Arc<NodePools> {
        self.table.with(node, Arc::clone).unwrap_or_else(|| self.new_pools(node))
    }

    fn new_pools(&self, node: &Endpoint) -> Arc<NodePools> {
        NodePools::new(self.connector.dialer(node), self.settings.clone())
    }
}
