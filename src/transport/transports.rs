//! A client's transports, and which of them carries a request.

use std::time::Duration;

#[cfg(feature = "http2")]
use http::Version;
use tokio::time::Instant;

use super::connector::Connector;
use super::delegated::Delegated;
use super::exchange::AnyExchange;
use super::http1::{self, Connection, PoolSettings};
#[cfg(feature = "http2")]
use super::http2::{self, StreamExchange};
use super::needs::Needs;
#[cfg(feature = "http2")]
use super::protocol::Protocol;
use super::request_body::RequestBody;
use crate::call::{OpenOptions, Transport, TransportError};
use crate::endpoint::Endpoint;

pub(crate) struct Transports {
    http1: http1::Pools,
    /// `None` unless HTTP/2 is allowed.
    #[cfg(feature = "http2")]
    http2: Option<http2::Pools>,
    delegated: Delegated,
}

impl Transports {
    pub(crate) fn new(connector: Connector, settings: PoolSettings) -> Self {
        Self {
            #[cfg(feature = "http2")]
            http2: (connector.protocol != Protocol::Http1)
                .then(|| http2::Pools::new(connector.clone(), settings.clone())),
            http1: http1::Pools::new(connector, settings),
            delegated: Delegated::default(),
        }
    }

    /// Keeps the pools of `nodes`, and closes the others. Only one caller at a time may do this.
    pub(crate) fn set_nodes<'a>(&self, nodes: impl IntoIterator<Item = &'a Endpoint> + Clone) {
        #[cfg(feature = "http2")]
        self.http2.iter().for_each(|pools| pools.set_nodes(nodes.clone()));
        self.http1.set_nodes(nodes);
    }

    /// An HTTP/1 connection outside the pool, so that a full pool cannot hold up a probe.
    pub(crate) async fn connect(&self, node: &Endpoint) -> Result<Connection, TransportError> {
        self.http1.connect(node).await
    }

    /// Like [`connect`](Self::connect), for HTTP/2. `None` if the node is reached by HTTP/1.
    #[cfg(feature = "http2")]
    pub(crate) async fn connect_http2(
        &self,
        node: &Endpoint,
        version: Option<Version>,
    ) -> Result<Option<StreamExchange>, TransportError> {
        match &self.http2 {
            Some(pools) => pools.connect(node, version).await,
            None => Ok(None),
        }
    }

    /// Opens a connection in the background, if `node` is expected to speak HTTP/2.
    #[cfg(feature = "http2")]
    pub(crate) fn preconnect(&self, node: &Endpoint) {
        self.http2.iter().for_each(|pools| pools.preconnect(node));
    }

    /// Closes the connections that have been idle for `idle_timeout`, or should not be used again.
    pub(crate) fn sweep(&self, idle_timeout: Duration) {
        self.http1.sweep(idle_timeout);
        #[cfg(feature = "http2")]
        self.http2.iter().for_each(|pools| pools.sweep(idle_timeout));
    }

    pub(crate) fn close_idle(&self, node: &Endpoint) {
        self.http1.close_idle(node);
        #[cfg(feature = "http2")]
        self.http2.iter().for_each(|pools| pools.close_idle(node));
    }

    pub(crate) fn connections(&self, node: &Endpoint) -> usize {
        let count = self.http1.connections(node);
        #[cfg(feature = "http2")]
        let count = count + self.http2.as_ref().map_or(0, |pools| pools.connections(node));
        count
    }
}

impl Transport for Transports {
    type RequestBody = RequestBody;
    type Needs = Needs;
    type Exchange = AnyExchange;

    #[inline]
    fn try_open(&self, node: &Endpoint, needs: &Needs, now: Instant) -> Option<AnyExchange> {
        if let Some(delegation) = &needs.delegation {
            return delegation.try_open(node).map(AnyExchange::Delegated);
        }
        #[cfg(feature = "http2")]
        if let Some(pools) = self.http2.as_ref().filter(|it| it.carries(node, needs.version, now)) {
            return pools.try_open(node, now).map(|it| AnyExchange::Http2(Box::new(it)));
        }
        self.http1.try_open(node, now).map(AnyExchange::Http1)
    }

    async fn open(
        &self,
        node: &Endpoint,
        needs: &Needs,
        options: OpenOptions,
    ) -> Result<AnyExchange, TransportError> {
        if let Some(delegation) = &needs.delegation {
            return self.delegated.open(node, delegation).await.map(AnyExchange::Delegated);
        }
        #[cfg(feature = "http2")]
        if let Some(pools) = &self.http2
            && let Some(exchange) = pools.open(node, needs.version, options).await?
        {
            return Ok(AnyExchange::Http2(Box::new(exchange)));
        }
        self.http1.open(node, options).await.map(AnyExchange::Http1)
    }

    fn note_late(&self, node: &Endpoint, waited: Duration) {
        self.http1.doubt_silent(node, waited);
        #[cfg(feature = "http2")]
        self.http2.iter().for_each(|pools| pools.doubt_silent(node, waited));
    }

    fn has_waiters(&self, node: &Endpoint) -> bool {
        self.http1.has_waiters(node)
    }

    fn is_exhausted(&self, node: &Endpoint) -> bool {
        #[cfg(feature = "http2")]
        if self.http2.as_ref().is_some_and(|pools| pools.is_exhausted(node)) {
            return true;
        }
        self.http1.is_exhausted(node) || self.delegated.has_waiters()
    }
}
