//! The HTTP/1 transport: a pool for each node.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::Connection;
use super::exchange::PooledExchange;
use super::pool::{Pool, PoolSettings};
use crate::call::{OpenOptions, TransportError};
use crate::endpoint::Endpoint;
use crate::transport::connector::Connector;
use crate::transport::dial_error::dial_error;
use crate::transport::table::NodeTable;

/// Most late requests are merely slow, so one casts doubt only on connections idle for this long.
const LONG_IDLE: Duration = Duration::from_secs(1);

pub(crate) struct Pools {
    connector: Connector,
    settings: PoolSettings,
    table: NodeTable<Pool>,
}

impl Pools {
    pub(crate) fn new(connector: Connector, settings: PoolSettings) -> Self {
        Self { connector, settings, table: NodeTable::new() }
    }

    /// Keeps the pools of `nodes`, and closes the others. Only one caller at a time may do this.
    pub(crate) fn set_nodes<'a>(&self, nodes: impl IntoIterator<Item = &'a Endpoint>) {
        self.table.set_nodes(nodes, |node| self.new_pool(node), Pool::set_closed);
    }

    /// A connection outside the pool, so that a full pool cannot hold up a probe.
    pub(crate) async fn connect(&self, node: &Endpoint) -> Result<Connection, TransportError> {
        Connection::open(&self.pool(node).dialer, self.connector.timeout).await.map_err(dial_error)
    }

    /// See [`Pool::sweep`].
    pub(crate) fn sweep(&self, idle_timeout: Duration) {
        self.table.for_each(|pool| pool.sweep(idle_timeout));
    }

    pub(crate) fn close_idle(&self, node: &Endpoint) {
        self.pool(node).sweep(Duration::ZERO);
    }

    /// A request has gone unanswered for `waited`, perhaps because a firewall has forgotten its
    /// connection. Others would be lost one by one until it timed out.
    pub(crate) fn doubt_silent(&self, node: &Endpoint, waited: Duration) {
        if let Some(since) = Instant::now().checked_sub(waited + LONG_IDLE) {
            self.table.with(node, |pool| pool.close_unproven(since));
        }
    }

    pub(crate) fn connections(&self, node: &Endpoint) -> usize {
        self.pool(node).connections()
    }

    pub(crate) fn has_waiters(&self, node: &Endpoint) -> bool {
        self.table.with(node, |pool| pool.has_waiters()) == Some(true)
    }

    pub(crate) fn is_exhausted(&self, node: &Endpoint) -> bool {
        self.table.with(node, |pool| pool.is_exhausted()) == Some(true)
    }

    /// A request that picked a node just before it left gets a pool for itself alone.
    fn pool(&self, node: &Endpoint) -> Arc<Pool> {
        self.table.with(node, Arc::clone).unwrap_or_else(|| self.new_pool(node))
    }

    fn new_pool(&self, node: &Endpoint) -> Arc<Pool> {
        Pool::new(self.connector.dialer(node), self.settings.clone())
    }

    #[inline]
    pub(crate) fn try_open(&self, node: &Endpoint, now: Instant) -> Option<PooledExchange> {
        self.table.with(node, |pool| pool.reuse(now))?.map(PooledExchange)
    }

    pub(crate) async fn open(
        &self,
        node: &Endpoint,
        options: OpenOptions,
    ) -> Result<PooledExchange, TransportError> {
        let opened = self.pool(node).open(options).await;
        if matches!(opened, Err(TransportError::Local(_))) {
            // Connections that sit idle at other nodes hold what this request needs.
            self.sweep(Duration::ZERO);
        }
        opened.map(PooledExchange)
    }
}
