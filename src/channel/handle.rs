//! The public handle for gRPC, and for HTTP with any body.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body::Body;

use super::body::ChannelBody;
use super::grpc;
use super::request::ChannelRequest;
use super::route::Router;
use crate::balancer::{Membership, Stats};
use crate::body::boxed;
use crate::error::{BoxError, Error};
use crate::in_place;
use crate::sync::StripedArc;
use crate::transport::Delegate;

/// Balances gRPC calls, and HTTP requests with any body, over a fleet of nodes.
///
/// It is a `tower::Service` that is always ready, so a generated tonic client takes it as it is.
/// It differs from a [`Client`](crate::Client) in that bodies stream in both directions, and that
/// there is no deadline by default. Put [`RequestOptions`](crate::RequestOptions) in a request's
/// extensions, and find its [`Delivery`](crate::Delivery) in the response's
/// [body](ChannelBody::delivery).
///
/// A gRPC call never fails with an [`Error`]. It gets a reply with the matching `grpc-status`,
/// which has the `Error` in its extensions if no response had begun.
///
/// Clones share everything. Dropping the last one ends the background tasks, and closes each
/// connection when its streams have ended.
///
/// ```no_run
/// use alternator_lb::{Channel, Endpoint};
/// use tonic_health::pb::HealthCheckRequest;
/// use tonic_health::pb::health_client::HealthClient;
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let nodes = Endpoint::parse_list("10.0.0.1:50051, 10.0.0.2:50051")?;
/// let channel = Channel::builder(nodes).reads(["grpc.health.v1.Health/Check"]).connect().await?;
/// let reply = HealthClient::new(channel).check(HealthCheckRequest::default()).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Channel(pub(super) StripedArc<Router>);

impl Channel {
    /// Sends `request` when the result is awaited. The result is the last response, whatever its
    /// status, or an error if there was none.
    ///
    /// The URI needs only a path. If it has a host, that becomes `Host` or `:authority` unless
    /// there is a `Host` already; it never decides where the request goes.
    pub fn send<B>(&self, request: Request<B>) -> ChannelFuture
    where
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        self.send_through(request, None)
    }

    pub(super) fn send_through<B>(
        &self,
        request: Request<B>,
        delegate: Option<Delegate>,
    ) -> ChannelFuture
    where
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let is_grpc = grpc::is_grpc(request.headers());
        let (head, body) = request.into_parts();
        let body = (!body.is_end_stream()).then(|| boxed(body));
        let (router, request) = (self.0.for_request(), ChannelRequest::new(head, delegate));
        let response = in_place::pinned(|| Router::send(router, request, body, is_grpc));
        ChannelFuture { response, is_grpc }
    }

    /// The nodes as they are now, and their changes from here on.
    pub fn membership(&self) -> Membership {
        self.0.owner.core().membership()
    }

    /// A snapshot of each node's health and traffic, and of retries, hedges and shed requests.
    pub fn stats(&self) -> Stats {
        self.0.owner.core().stats()
    }

    /// Like [`shutdown`](Self::shutdown), but first waits up to `limit` for the requests under way,
    /// and says whether all have ended. Discovery and health checks go on meanwhile.
    pub async fn shutdown_within(&self, limit: std::time::Duration) -> bool {
        self.0.owner.shutdown_within(limit).await
    }

    /// Refuses new requests, for all clones, closes idle connections, and waits until the
    /// background tasks have ended. Calls and streams under way go on to their end.
    pub async fn shutdown(&self) {
        self.0.owner.shutdown().await;
    }
}

impl<B> tower_service::Service<Request<B>> for Channel
where
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<ChannelBody>;
    type Error = Error;
    type Future = ChannelFuture;

    fn poll_ready(&mut self, _context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> ChannelFuture {
        self.send(request)
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Channel").field(&self.0.owner).finish()
    }
}

/// The response to a request through a [`Channel`]. Dropping it cancels the request, which may
/// have run by then.
#[must_use = "a request is sent only when it is awaited"]
pub struct ChannelFuture {
    response: BoxFuture<'static, Result<Response<ChannelBody>, Error>>,
    is_grpc: bool,
}

impl Future for ChannelFuture {
    type Output = Result<Response<ChannelBody>, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match self.response.as_mut().poll(context) {
            Poll::Ready(Err(error)) if self.is_grpc => {
                Poll::Ready(Ok(ChannelBody::grpc_error(error)))
            }
            polled => polled,
        }
    }
}

impl fmt::Debug for ChannelFuture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChannelFuture").finish_non_exhaustive()
    }
}
