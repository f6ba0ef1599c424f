//! The routes, and the two that need no storage: `/localnodes` and the health check.

use std::sync::atomic::Ordering;

use http::header::HOST;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;

use super::{Outcome, Response, data, response};
use crate::testing::{Fault, TestNode};

pub(super) async fn handle(at: &TestNode, request: Request<Incoming>) -> Outcome {
    let route = (request.method(), request.uri().path());
    match route {
        (&Method::POST, "/") => return data::handle(at, request).await,
        (&Method::GET, "/") => at.node.counts.lock().health_checks += 1,
        (&Method::GET, "/localnodes") => at.node.counts.lock().polls += 1,
        _ => {}
    }
    // The sender lives as long as the node.
    drop(at.node.fault.subscribe().wait_for(|fault| *fault != Some(Fault::Hung)).await);
    Outcome::Reply(match route {
        (&Method::GET, "/") => {
            let host = request.headers().get(HOST).and_then(|host| host.to_str().ok());
            response("text/plain", format!("healthy: {}", host.unwrap_or_default()))
        }
        (&Method::GET, "/localnodes") => local_nodes(at, request.uri().query().unwrap_or_default()),
        _ => {
            let body = json!({"message": "Not found", "code": 404});
            let mut response = response("application/json", body.to_string());
            *response.status_mut() = StatusCode::NOT_FOUND;
            response
        }
    })
}

fn local_nodes(at: &TestNode, query: &str) -> Response {
    let query = if at.cluster.protocol.ignore_filters { "" } else { query };
    let datacenter = parameter(query, "dc").unwrap_or_else(|| at.datacenter().to_owned());
    let rack = parameter(query, "rack");
    let mut listed: Vec<_> = (at.cluster.nodes().iter())
        .filter(|node| node.listed.load(Ordering::Relaxed) && node.datacenter == datacenter)
        .filter(|node| rack.as_ref().is_none_or(|rack| node.rack == *rack))
        .map(|node| at.cluster.network.spell(node.reservation.address))
        .collect();
    // The real order comes from a hash set, so a client must not rely on it.
    let seed = at.counts().polls() << 16 | at.index() as u64;
    fastrand::Rng::with_seed(seed).shuffle(&mut listed);
    response("application/json", json!(listed).to_string())
}

/// A query parameter, decoded. An empty one counts as absent.
fn parameter(query: &str, name: &str) -> Option<String> {
    let value = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    let value = value.replace('+', " ");
    let mut pieces = value.split('%');
    let mut decoded = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
            Some(byte) => decoded.extend([byte].into_iter().chain(piece.bytes().skip(2))),
            None => decoded.extend("%".bytes().chain(piece.bytes())),
        }
    }
    (!decoded.is_empty()).then(|| String::from_utf8_lossy(&decoded).into_owned())
}
