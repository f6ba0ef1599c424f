//! Faults, and the view of a request on which a hook decides them.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use serde_json::Value;

/// A way to misbehave, for [a node](super::TestNode::set_fault) or for
/// [one request](super::TestCluster::on_request).
///
/// Only [`Fault::Hung`] touches `/localnodes` and the health check, which on a real server pass
/// whatever the state of the storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Accepts connections and reads requests, but answers none of any kind. When the fault ends,
    /// held requests run, even those whose client has given up.
    Hung,
    /// Like [`Fault::Hung`], for data requests only.
    Stalled,
    /// Waits this long, then runs the request.
    Slow(Duration),
    /// Answers 500 without running the request.
    InternalError,
    /// Answers `RequestLimitExceeded`, then closes the connection without `Connection: close`.
    Shedding,
    /// Answers `ThrottlingException`, as DynamoDB would.
    Throttling,
    /// Cuts the connection without running the request.
    Disconnect,
    /// Runs the request, then cuts the connection.
    ApplyThenDisconnect,
    /// Runs the request, then answers 500.
    ApplyThenInternalError,
    /// Like [`Fault::Shedding`], before the body is read, as from ScyllaDB 2026.2 on. On a node, it
    /// keeps requests from the hook.
    SheddingUnread,
}

/// How nodes answer reads of `local`, `peers`, `cluster_status`, `tablets` and `token_ring`, whose
/// names begin with `.scylla.alternator.system.`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SystemTables {
    /// With their rows.
    #[default]
    Readable,
    /// With `AccessDeniedException`, as for a role without `SELECT` on them.
    Denied,
    /// With `ResourceNotFoundException`, as on an old server.
    Missing,
}

pub(super) type Hook = Arc<dyn Fn(&DataRequest) -> Option<Fault> + Send + Sync>;

/// A DynamoDB request as a node received it.
#[derive(Clone)]
pub struct DataRequest {
    pub(super) node: usize,
    pub(super) headers: HeaderMap,
    pub(super) raw_body: Bytes,
    pub(super) body: Bytes,
    pub(super) json: Value,
}

impl DataRequest {
    /// The index of the node that received it.
    pub fn node(&self) -> usize {
        self.node
    }

    /// The operation that `X-Amz-Target` names, such as `GetItem`; empty if there is none.
    pub fn operation(&self) -> &str {
        let target = self.headers.get("x-amz-target").and_then(|value| value.to_str().ok());
        target.and_then(|target| target.split_once('.')).map_or("", |(_, operation)| operation)
    }

    /// The headers as sent.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The body as sent, which may be compressed.
    pub fn raw_body(&self) -> &[u8] {
        &self.raw_body
    }

    /// The body after decompression; empty if that failed.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The parsed body; null if it is not JSON.
    pub fn json(&self) -> &Value {
        &self.json
    }
}

impl fmt::Debug for DataRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DataRequest")
            .field("node", &self.node)
            .field("operation", &self.operation())
            .finish_non_exhaustive()
    }
}
