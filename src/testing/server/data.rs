//! The life of a data request: counted, shown to the hook, put through the faults, and run.

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde_json::Value;
use tokio::sync::oneshot;

use super::forward;
use super::message::{Action, MAX_BODY, Response, response};
use crate::testing::error::{ApiError, ApiResult};
use crate::testing::shared::Server;
use crate::testing::{DataRequest, Fault, system_tables};

const CONTENT_TYPE: &str = "application/x-amz-json-1.0";

pub(super) async fn handle(server: &Server, request: Request<Incoming>) -> Action {
    if *server.node.fault.borrow() == Some(Fault::SheddingUnread) {
        server.node.counts.lock().requests += 1;
        return shed();
    }
    let (head, body) = request.into_parts();
    let body = match Limited::new(body, MAX_BODY).collect().await {
        Ok(body) => body.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => {
            return Action::ReplyAndClose(failure(ApiError::too_large()));
        }
        Err(_) => return Action::Disconnect,
    };
    // In a task of its own: a request that has arrived runs even if its client goes away, which is
    // how a careless retry comes to apply a write twice.
    let (reply, action) = oneshot::channel();
    let owned = server.clone();
    server.node.spawn(async move { drop(reply.send(process(&owned, head, body).await)) });
    action.await.unwrap_or(Action::Disconnect)
}

async fn process(server: &Server, head: Parts, raw_body: Bytes) -> Action {
    let decoded = decode(&head.headers, &raw_body);
    let authenticated = authenticate(server, &head, &raw_body);
    let body = decoded.clone().unwrap_or_default();
    let json = serde_json::from_slice(&body).unwrap_or(Value::Null);
    let request =
        DataRequest { node: server.node.index, headers: head.headers, raw_body, body, json };
    let run = async {
        authenticated.and(decoded)?;
        execute(server, &request).await
    };

    let mut hooks = server.cluster.hook.subscribe();
    let hook = hooks.borrow_and_update().clone();
    let own_fault = hook.and_then(|hook| hook(&request));
    // After the hook, so that a test which waits for a count finds what its hook has recorded.
    count(server, &request);

    let holds = |fault: &Option<Fault>| matches!(fault, Some(Fault::Hung | Fault::Stalled));
    let mut faults = server.node.fault.subscribe();
    let node_fault = faults.wait_for(|fault| !holds(fault)).await.ok().and_then(|fault| *fault);

    let timeout = || Action::Reply(failure(ApiError::internal("Operation timed out")));
    for fault in [node_fault, own_fault].into_iter().flatten() {
        match fault {
            Fault::Hung | Fault::Stalled => drop(hooks.changed().await),
            Fault::Slow(delay) => tokio::time::sleep(delay).await,
            Fault::InternalError => return timeout(),
            Fault::Shedding | Fault::SheddingUnread => return shed(),
            Fault::Throttling => {
                let error = ApiError::new("ThrottlingException", "the request rate is too high");
                return Action::Reply(failure(error));
            }
            Fault::Disconnect => return Action::Disconnect,
            Fault::ApplyThenDisconnect => {
                drop(run.await);
                return Action::Disconnect;
            }
            Fault::ApplyThenInternalError => {
                drop(run.await);
                return timeout();
            }
        }
    }
    let response = run.await.unwrap_or_else(failure);
    #[cfg(feature = "compression")]
    let response = super::compression::encode(&request.headers, response);
    Action::Reply(response)
}

fn count(server: &Server, request: &DataRequest) {
    if system_tables::target(request.operation(), &request.json).is_some() {
        server.node.counts.lock().system_reads += 1;
        return;
    }
    let (mut hits, mut misses) = (0, 0);
    let placement = &server.cluster.placement;
    if !placement.tokens.is_empty() {
        let nodes = server.cluster.nodes();
        for (view, key) in server.cluster.store.partitions(request.operation(), &request.json) {
            match placement.tokens.get(key).map(|&token| placement.replicas(&nodes, &view, token)) {
                Some(replicas) if replicas.contains(&server.node.index) => hits += 1,
                Some(_) => misses += 1,
                None => {}
            }
        }
    }
    let mut counts = server.node.counts.lock();
    counts.requests += 1;
    counts.replica_hits += hits;
    counts.replica_misses += misses;
}

async fn execute(server: &Server, request: &DataRequest) -> ApiResult<Response> {
    let (operation, json) = (request.operation(), request.json());
    let reply = if let Some(table) = system_tables::target(operation, json) {
        system_tables::read(server, table, operation, json)?
    } else if let Some(upstream) = &server.cluster.protocol.upstream {
        let headers = request.headers.clone();
        #[cfg(feature = "full-store")]
        let headers = match server.cluster.protocol.full_store {
            Some(_) => super::full_store::adapted(headers),
            None => headers,
        };
        let response = forward::send(upstream, headers, request.body.clone())
            .await
            .map_err(|e| ApiError::internal(format!("forwarding failed: {e}")))?;
        // The system tables describe the store's tables, so it follows the upstream's.
        if response.status().is_success() && matches!(operation, "CreateTable" | "DeleteTable") {
            server.cluster.store.execute(operation, json).ok();
        }
        return Ok(chunked_if_long(response));
    } else {
        server.cluster.store.execute(operation, json)?
    };
    Ok(chunked_if_long(response(CONTENT_TYPE, reply.to_string())))
}

#[cfg(feature = "sigv4")]
fn authenticate(server: &Server, head: &Parts, body: &[u8]) -> ApiResult<()> {
    super::signature::verify(&server.cluster.protocol.secrets, head, body)
}

#[cfg(not(feature = "sigv4"))]
fn authenticate(_: &Server, _: &Parts, _: &[u8]) -> ApiResult<()> {
    Ok(())
}

fn decode(headers: &HeaderMap, body: &Bytes) -> ApiResult<Bytes> {
    match headers.get(http::header::CONTENT_ENCODING) {
        None => Ok(body.clone()),
        #[cfg(feature = "compression")]
        Some(encoding) => super::compression::decode(encoding.as_bytes(), body),
        #[cfg(not(feature = "compression"))]
        Some(_) => Err(ApiError::internal("Content-Encoding needs the feature `compression`")),
    }
}

/// The real server streams a reply from 256 items on.
fn chunked_if_long(mut response: Response) -> Response {
    #[derive(serde::Deserialize)]
    struct Page {
        #[serde(rename = "Count")]
        count: usize,
    }
    if serde_json::from_slice(response.body()).is_ok_and(|page: Page| page.count >= 256) {
        response.headers_mut().remove(http::header::CONTENT_LENGTH);
        response
            .headers_mut()
            .insert(http::header::TRANSFER_ENCODING, http::HeaderValue::from_static("chunked"));
    }
    response
}

fn shed() -> Action {
    Action::ReplyAndClose(failure(ApiError::new(
        "RequestLimitExceeded",
        "too many in-flight requests",
    )))
}

fn failure(error: ApiError) -> Response {
    let mut response = response(CONTENT_TYPE, error.body().to_string());
    *response.status_mut() = error.status;
    response
}
