//! Asking a node whether it is there, on a connection of its own.

use std::time::Duration;

use http::{Method, Request, Uri};
use tokio::time::timeout;

use crate::balance::{Node, ProbeResult};
use crate::call::TransportError;
use crate::transport::Pools;

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// Without a `target` it sends `OPTIONS *`, the one request that is safe on any server, and any
/// answer will do.
pub(super) async fn probe(node: &Node, pools: &Pools, target: Option<&Uri>) -> ProbeResult {
    let mut connection = match pools.connect(node.endpoint()).await {
        Ok(connection) => connection,
        Err(TransportError::Connect(_)) => return ProbeResult::Refused,
        Err(_) => return ProbeResult::Failed,
    };
    node.note_round_trip(connection.round_trip);
    let mut request = Request::new(());
    (*request.method_mut(), *request.uri_mut()) = match target {
        Some(target) => (Method::GET, target.clone()),
        None => (Method::OPTIONS, Uri::from_static("*")),
    };
    match timeout(PROBE_TIMEOUT, connection.fetch(request)).await {
        Ok(Ok(head)) if target.is_none() || head.status.is_success() => ProbeResult::Passed,
        _ => ProbeResult::Failed,
    }
}
