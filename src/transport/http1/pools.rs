//! The HTTP/1 transport: a pool for each node.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http_body_util::Full;

use super::connection::Connection;
use super::pool::{Pool, PooledExchange};
use crate::call::{Transport, TransportError};
use crate::endpoint::Endpoint;
use crate::transport::connector::Connector;

/// Sorted by the hash of the node's id, which comes first.
type Table = Vec<(u64, Endpoint, Arc<Pool>)>;

pub(crate) struct Pools {
    connector: Connector,
    max_connections: usize,
    table: ArcSwap<Table>,
}

impl Pools {
    pub(crate) fn new(connector: Connector, max_connections: usize) -> Self {
        Self { connector, max_connections, table: ArcSwap::default() }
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
    pub(crate) async fn connect(&self, node: &Endpoint) -> std::io::Result<Connection> {
        Connection::open(&self.pool(node).dialer, self.connector.timeout).await
    }

    /// Closes the connections that the server has closed, or that were idle for `max_sweeps`.
    pub(crate) fn sweep(&self, max_sweeps: u32) {
        self.table.load().iter().for_each(|(.., pool)| pool.sweep(max_sweeps));
    }

    pub(crate) fn close_idle(&self, node: &Endpoint) {
        self.pool(node).sweep(0);
    }

    pub(crate) fn connections(&self, node: &Endpoint) -> usize {
        self.pool(node).connections()
    }

    /// A request that picked a node just before it left gets a pool for itself alone.
    fn pool(&self, node: &Endpoint) -> Arc<Pool> {
        find(&self.table.load(), node).cloned().unwrap_or_else(|| self.new_pool(node))
    }

    fn new_pool(&self, node: &Endpoint) -> Arc<Pool> {
        Pool::new(self.connector.dialer(node), self.max_connections)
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

    fn try_open(&self, node: &Endpoint, _: tokio::time::Instant) -> Option<PooledExchange> {
        find(&self.table.load(), node)?.reuse()
    }

    async fn open(
        &self,
        node: &Endpoint,
        limit: Duration,
        _: Option<tokio::time::Instant>,
    ) -> Result<PooledExchange, TransportError> {
        self.pool(node).open(limit).await
    }
}
