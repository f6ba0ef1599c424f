//! The HTTP/1 transport: a pool for each node.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http_body_util::Full;
use tokio::time::Instant;

use super::connection::Connection;
use super::dial_error::dial_error;
use super::exchange::PooledExchange;
use super::pool::{Pool, PoolSettings};
use crate::call::{Transport, TransportError};
use crate::endpoint::Endpoint;
use crate::transport::connector::Connector;

/// Sorted by the hash of the node's id, which comes first.
type Table = Vec<(u64, Endpoint, Arc<Pool>)>;

pub(crate) struct Pools {
    connector: Connector,
    settings: PoolSettings,
    table: ArcSwap<Table>,
}

impl Pools {
    pub(crate) fn new(connector: Connector, settings: PoolSettings) -> Self {
        Self { connector, settings, table: ArcSwap::default() }
    }

    /// Keeps the pools of `nodes`, and closes the others. Only one caller at a time may do this.
    pub(crate) fn set_nodes<'a>(&self, nodes: impl IntoIterator<Item = &'a Endpoint>) {
        let old = self.table.load_full();
        let pool = |node| find(&old, node).cloned().unwrap_or_else(|| self.new_pool(node));
        let mut table: Table =
            nodes.into_iter().map(|node| (node.id_hash(), node.clone(), pool(node))).collect();
        table.sort_by_key(|(hash, ..)| *hash);
        old.iter().filter(|(_, node, _)| find(&table, node).is_none()).for_each(|it| it.2.close());
        self.table.store(Arc::new(table));
    }

    /// A connection outside the pool, so that a full pool cannot hold up a probe.
    pub(crate) async fn connect(&self, node: &Endpoint) -> Result<Connection, TransportError> {
        Connection::open(&self.pool(node).dialer, self.connector.timeout).await.map_err(dial_error)
    }

    /// See [`Pool::sweep`].
    pub(crate) fn sweep(&self, max_sweeps: u32, surplus_sweeps: u32) {
        self.table.load().iter().for_each(|(.., pool)| pool.sweep(max_sweeps, surplus_sweeps));
    }

    pub(crate) fn close_idle(&self, node: &Endpoint) {
        self.pool(node).sweep(0, 0);
    }

    pub(crate) fn connections(&self, node: &Endpoint) -> usize {
        self.pool(node).connections()
    }

    /// A request that picked a node just before it left gets a pool for itself alone.
    fn pool(&self, node: &Endpoint) -> Arc<Pool> {
        find(&self.table.load(), node).cloned().unwrap_or_else(|| self.new_pool(node))
    }

    fn new_pool(&self, node: &Endpoint) -> Arc<Pool> {
        Pool::new(self.connector.dialer(node), self.settings.clone())
    }
}

fn find<'t>(table: &'t Table, node: &Endpoint) -> Option<&'t Arc<Pool>> {
    let first = table.partition_point(|(hash, ..)| *hash < node.id_hash());
    let mut same_hash = table[first..].iter().take_while(|(hash, ..)| *hash == node.id_hash());
    same_hash.find(|(_, other, _)| other == node || other.is_same_node(node)).map(|(.., pool)| pool)
}

impl Transport for Pools {
    type RequestBody = Full<Bytes>;
    type Exchange = PooledExchange;

    #[inline]
    fn try_open(&self, node: &Endpoint, now: Instant) -> Option<PooledExchange> {
        find(&self.table.load(), node)?.reuse(now, None).map(PooledExchange)
    }

    async fn open(
        &self,
        node: &Endpoint,
        limit: Duration,
        proven_since: Option<Instant>,
    ) -> Result<PooledExchange, TransportError> {
        let opened = self.pool(node).open(limit, proven_since).await;
        if matches!(opened, Err(TransportError::Local(_))) {
            // Connections that sit idle at other nodes hold what this request needs.
            self.sweep(0, 0);
        }
        opened.map(PooledExchange)
    }
}
