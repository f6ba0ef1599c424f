//! The routes, and the two that need no storage: `/localnodes` and the health check.

use std::sync::atomic::Ordering;

use http::header::HOST;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;

use super::data;
use super::message::{Action, Response, response};
use crate::testing::Fault;
use crate::testing::shared::Server;

pub(super) async fn handle(server: &Server, request: Request<Incoming>) -> Action {
    let route = (request.method(), request.uri().path());
    match route {
        (&Method::POST, "/") => return data::handle(server, request).await,
        (&Method::GET, "/") => server.node.counts.lock().health_checks += 1,
        (&Method::GET, "/localnodes") => server.node.counts.lock().polls += 1,
        _ => {}
    }
    // The sender lives as long as the node.
    drop(server.node.fault.subscribe().wait_for(|fault| *fault != Some(Fault::Hung)).await);
    Action::Reply(match route {
        (&Method::GET, "/") => {
            let host = request.headers().get(HOST).and_then(|host| host.to_str().ok());
            response("text/plain", format!("healthy: {}", host.unwrap_or_default()))
        }
        (&Method::GET, "/localnodes") => {
            local_nodes(server, request.uri().query().unwrap_or_default())
        }
        _ => {
            let body = json!({"message": "Not found", "code": 404});
            let mut response = response("application/json", body.to_string());
            *response.status_mut() = StatusCode::NOT_FOUND;
            response
        }
    })
}

fn local_nodes(server: &Server, query: &str) -> Response {
    let query = if server.cluster.protocol.ignore_filters { "" } else { query };
    let datacenter = parameter(query, "dc").unwrap_or_else(|| server.node.datacenter.clone());
    let rack = parameter(query, "rack");
    let view = server.node.view.lock().clone();
    let mut listed: Vec<_> = (server.cluster.nodes().iter())
        .filter(|node| {
            view.as_ref().map_or(node.listed.load(Ordering::Relaxed), |it| it.contains(&node.index))
        })
        .filter(|node| node.datacenter == datacenter)
        .filter(|node| rack.as_ref().is_none_or(|rack| node.rack == *rack))
        .map(|node| server.cluster.network.display_address(node.reservation.address))
        .collect();
    // The real order comes from a hash set, so a client must not rely on it.
    let seed = server.node.counts.lock().polls << 16 | server.node.index as u64;
    fastrand::Rng::with_seed(seed).shuffle(&mut listed);
    response("application/json", json!(listed).to_string())
}

/// A query parameter, decoded. An empty one counts as absent.
fn parameter(query: &str, name: &str) -> Option<String> {
    let (_, value) = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name)?;
    (!value.is_empty()).then(|| value.into_owned())
}
