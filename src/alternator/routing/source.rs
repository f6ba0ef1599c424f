//! How the background work asks the cluster about itself, and how that can fail.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::endpoint::Endpoint;
use crate::error::Error;

pub(crate) trait Source: Send + Sync {
    /// Runs an operation on `node`. If that is `None`, any node serves, and is noted there.
    fn call(
        &self,
        operation: &str,
        request: &Value,
        node: &mut Option<Endpoint>,
    ) -> impl Future<Output = Result<Bytes, Error>> + Send;

    fn members(&self) -> Vec<Endpoint>;

    /// Completes when the members have changed since this call, or with `false` if they never will.
    fn next_change(&self) -> impl Future<Output = bool> + Send;
}

/// Why a table's key or placement could not be learnt.
#[derive(Debug, thiserror::Error)]
pub(super) enum LearnError {
    #[error("the table does not exist")]
    NoSuchTable,
    #[error(
        "the role may not read the system tables; in CQL, run: \
         GRANT SELECT ON system.local TO <role>; GRANT SELECT ON system.peers TO <role>; \
         GRANT SELECT ON system.tablets TO <role>; GRANT SELECT ON system.token_ring TO <role>;"
    )]
    Denied,
    #[error(
        "the server does not offer `{0}` through the DynamoDB API; it may be old, or not ScyllaDB"
    )]
    Unsupported(String),
    #[error("the server's answer is in a form that this version does not know: {0}")]
    Format(&'static str),
    #[error("the placement is larger than the client keeps: {0}")]
    TooLarge(&'static str),
    #[error("none of the table's replicas has the address of a discovered node")]
    NoDiscoveredReplica,
    #[error(transparent)]
    Failed(#[from] Error),
}

/// Parses a reply. The parser's own message is dropped, since it may quote the reply.
pub(super) fn parse<T: DeserializeOwned>(
    reply: &[u8],
    what: &'static str,
) -> Result<T, LearnError> {
    serde_json::from_slice(reply).map_err(|_| LearnError::Format(what))
}
