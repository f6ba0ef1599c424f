//! Asking a node how it is, on a connection of its own.

#[cfg(feature = "http2")]
use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use http::response::Parts;
use http::{Method, Request, Uri};

use super::defaults::RequestDefaults;
use super::health_check::{HealthCheck, Target};
use crate::balance::{Node, ProbeResult};
use crate::call::TransportError;
use crate::error::Error;
use crate::pause;
use crate::transport::Transports;

pub(super) struct Probe {
    request: Request<Bytes>,
    /// `None` if any answer will do.
    statuses: Option<Vec<u16>>,
    timeout: Duration,
}

impl Probe {
    /// `OPTIONS *`, the one request that is safe on any server.
    pub(super) fn any_answer(defaults: &RequestDefaults) -> Result<Self, Error> {
        let request = request(Method::OPTIONS, Uri::from_static("*"), defaults)?;
        Ok(Self { request, statuses: None, timeout: HealthCheck::DEFAULT_TIMEOUT })
    }

    /// `setting` is where the path was given.
    pub(super) fn of(
        check: &HealthCheck,
        setting: &str,
        defaults: &RequestDefaults,
    ) -> Result<Self, Error> {
        let request = match &check.target {
            Target::Path(path) => {
                let target = path.parse().ok().filter(|_| path.starts_with('/'));
                let invalid = || Error::config(setting, "it must be a path that starts with /");
                request(Method::GET, target.ok_or_else(invalid)?, defaults)?
            }
            #[cfg(feature = "http2")]
            Target::GrpcService(name) => {
                with_defaults(super::grpc_health::request(name), defaults)?
            }
        };
        Ok(Self { request, statuses: Some(check.statuses.clone()), timeout: check.timeout })
    }

    /// `None` after trouble of our own, which says nothing of the node.
    pub(super) async fn send(&self, node: &Node, pools: &Transports) -> Option<ProbeResult> {
        match self.passes(node, pools).await {
            Ok(true) => Some(ProbeResult::Passed),
            Ok(false) => Some(ProbeResult::Failed),
            Err(TransportError::Connect(_)) => Some(ProbeResult::Refused),
            Err(_) => None,
        }
    }

    /// An error is one of connecting.
    async fn passes(&self, node: &Node, pools: &Transports) -> Result<bool, TransportError> {
        #[cfg(feature = "http2")]
        if let Some(exchange) = pools.connect_http2(node.endpoint(), self.version()).await? {
            node.note_round_trip(exchange.round_trip());
            // The server's SETTINGS are an answer, and a gRPC server would refuse `OPTIONS *`.
            let passes = pause::timeout(self.timeout, self.passes_on_stream(exchange));
            return Ok(self.statuses.is_none() || passes.await == Ok(Some(true)));
        }
        let mut connection = pools.connect(node.endpoint()).await?;
        node.note_round_trip(connection.round_trip);
        let answer =
            pause::timeout(self.timeout, connection.fetch(self.request.clone().map(drop))).await;
        Ok(matches!(answer, Ok(Ok(head)) if self.accepts(&head)))
    }

    /// Only a gRPC check insists on one.
    #[cfg(feature = "http2")]
    fn version(&self) -> Option<http::Version> {
        Some(self.request.version()).filter(|&version| version == http::Version::HTTP_2)
    }

    #[cfg(feature = "http2")]
    async fn passes_on_stream(
        &self,
        mut exchange: crate::transport::StreamExchange,
    ) -> Option<bool> {
        exchange.send(self.request.clone().map(crate::transport::RequestBody::whole));
        let head = poll_fn(|context| exchange.poll_head(context)).await.ok()?;
        if self.version().is_none() {
            return Some(self.accepts(&head));
        }
        // A reply with no message carries its trailers in its head.
        let mut trailers = head.headers;
        let body =
            crate::body::collect(&mut exchange, 1024, |it| trailers = it.clone()).await.ok()?;
        Some(super::grpc_health::passes(&body, &trailers))
    }

    fn accepts(&self, head: &Parts) -> bool {
        self.statuses.as_ref().is_none_or(|statuses| statuses.contains(&head.status.as_u16()))
    }
}

fn request(
    method: Method,
    target: Uri,
    defaults: &RequestDefaults,
) -> Result<Request<Bytes>, Error> {
    let mut request = Request::default();
    (*request.method_mut(), *request.uri_mut()) = (method, target);
    with_defaults(request, defaults)
}

fn with_defaults(
    request: Request<Bytes>,
    defaults: &RequestDefaults,
) -> Result<Request<Bytes>, Error> {
    let (mut head, body) = request.into_parts();
    defaults.apply(&mut head)?;
    Ok(Request::from_parts(head, body))
}
