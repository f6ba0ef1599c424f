//! A gRPC server that answers every call with `SERVING`, as `grpc.health.v1` would.

use std::rc::Rc;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::wire::State;

/// A message's prefix with its length, then field 1 with the value 1.
const SERVING: &[u8] = &[0, 0, 0, 0, 2, 0x08, 1];

#[derive(Clone)]
struct OnThisThread;

impl<F: Future + 'static> hyper::rt::Executor<F> for OnThisThread {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}

/// Serves one connection until it ends.
pub async fn converse(stream: TcpStream, state: &Rc<State>, node: usize) -> Result<()> {
    let answer = |request: Request<Incoming>| {
        let state = Rc::clone(state);
        async move {
            let body = request.into_body().collect().await?.to_bytes();
            state.note_item(&body, node, false).context("the call names no item")?;
            let mut trailers = HeaderMap::new();
            trailers.insert("grpc-status", HeaderValue::from_static("0"));
            let body = Full::new(Bytes::from_static(SERVING));
            let body = body.with_trailers(std::future::ready(Some(Ok(trailers))));
            anyhow::Ok(Response::builder().header(CONTENT_TYPE, "application/grpc").body(body)?)
        }
    };
    let service = hyper::service::service_fn(answer);
    Ok(Builder::new(OnThisThread).serve_connection(TokioIo::new(stream), service).await?)
}
