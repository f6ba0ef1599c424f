//! Balancing over a tower service of the user's.

use std::error::Error as StdError;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{fmt, io};

use futures_util::FutureExt;
use http::{Request, Response};
use http_body::Body;
use parking_lot::Mutex;
use tower_service::Service;

use super::body::ChannelBody;
use super::handle::{Channel, ChannelFuture};
use crate::balancer::{Membership, Stats};
use crate::body::boxed;
use crate::error::{BoxError, Error};
use crate::in_place;
use crate::transport::{Carrier, Delegate, RequestBody, Sending, StackError, causes};

pub(super) type ErrorTest = Arc<dyn Fn(&(dyn StdError + 'static)) -> bool + Send + Sync>;

/// A `tower::Layer` that balances any HTTP service, with a [`Channel`]'s retries and health. Made
/// by [`ChannelBuilder::connect_layer`](crate::ChannelBuilder::connect_layer).
///
/// The inner service is cloned for each attempt, and is given a request whose URI names the node.
/// It must not retry or follow redirects itself, since its errors tell what may have run. Limits on
/// concurrency or rate, and load shedding, belong outside the layer, where they count whole calls.
///
/// ```no_run
/// use alternator_lb::{Channel, Endpoint};
/// use hyper_util::client::legacy::Client;
/// use hyper_util::rt::TokioExecutor;
/// use tower_layer::Layer;
/// use tower_service::Service;
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let nodes = Endpoint::parse_list("10.0.0.1:8080, 10.0.0.2:8080")?;
/// let layer = Channel::builder(nodes).connect_layer().await?;
/// let mut service = layer.layer(Client::builder(TokioExecutor::new()).build_http());
/// let response = service.call(http::Request::get("/products/42").body(String::new())?).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct BalanceLayer {
    pub(super) channel: Channel,
    pub(super) is_connect_error: ErrorTest,
}

impl BalanceLayer {
    pub(super) fn new(channel: Channel) -> Self {
        let is_refusal = |error: &(dyn StdError + 'static)| {
            error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::ConnectionRefused)
        };
        Self { channel, is_connect_error: Arc::new(is_refusal) }
    }

    /// Tells which of the inner service's errors mean that no connection was made, so that even a
    /// write may go to another node. It is asked of an error and of each of its sources. By
    /// default only an `io::Error` for a refused connection does.
    #[must_use]
    pub fn connect_errors(
        mut self,
        test: impl Fn(&(dyn StdError + 'static)) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_connect_error = Arc::new(test);
        self
    }

    /// The nodes as they are now, and their changes from here on.
    pub fn membership(&self) -> Membership {
        self.channel.membership()
    }

    /// A snapshot of each node's health and traffic, and of retries, hedges and shed requests.
    pub fn stats(&self) -> Stats {
        self.channel.stats()
    }

    /// Refuses new requests, for every service made from this, and ends the background tasks.
    pub async fn shutdown(&self) {
        self.channel.shutdown().await;
    }
}

impl<S> tower_layer::Layer<S> for BalanceLayer {
    type Service = Balanced<S>;

    fn layer(&self, inner: S) -> Balanced<S> {
        Balanced { layer: self.clone(), delegate: None, inner: Mutex::new(inner) }
    }
}

/// A service inside a [`BalanceLayer`]. It is always ready, and answers as a [`Channel`] does.
pub struct Balanced<S> {
    layer: BalanceLayer,
    /// Made at the first call. Each clone has its own, so that threads share no lock.
    delegate: Option<Delegate>,
    /// The lock lets attempts clone a service that is not `Sync`.
    inner: Mutex<S>,
}

impl<S, B, R> Service<Request<B>> for Balanced<S>
where
    S: Service<Request<RequestBody>, Response = Response<R>> + Clone + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    B: Body<Error: Into<BoxError>> + Send + 'static,
    R: Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<ChannelBody>;
    type Error = Error;
    type Future = ChannelFuture;

    fn poll_ready(&mut self, _context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> ChannelFuture {
        let Self { layer, delegate, inner } = self;
        let delegate = delegate.get_or_insert_with(|| {
            let inner = Mutex::new(inner.get_mut().clone());
            // Attempts count their references here, and not where other threads do.
            let test = Arc::new(Arc::clone(&layer.is_connect_error));
            Arc::new(move || {
                let service = inner.lock().clone();
                Box::new(ServiceCarrier { service, is_connect_error: Arc::clone(&test) })
            })
        });
        layer.channel.send_through(request, Some(delegate.clone()))
    }
}

struct ServiceCarrier<S> {
    service: S,
    is_connect_error: Arc<ErrorTest>,
}

impl<S, R> Carrier for ServiceCarrier<S>
where
    S: Service<Request<RequestBody>, Response = Response<R>> + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    R: Body<Error: Into<BoxError>> + Send + 'static,
{
    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.service.poll_ready(context).map_err(Into::into)
    }

    fn send(self: Box<Self>, request: Request<RequestBody>) -> Sending {
        let Self { mut service, is_connect_error } = *self;
        let to_reply = move |result: Result<Response<R>, S::Error>| match result {
            Ok(response) => Ok(response.map(boxed)),
            Err(error) => {
                let source = error.into();
                let is_connect = causes(&*source).any(&**is_connect_error);
                Err(StackError { source, is_connect })
            }
        };
        in_place::pinned(|| service.call(request).map(to_reply))
    }
}

impl<S: Clone> Clone for Balanced<S> {
    fn clone(&self) -> Self {
        Self {
            layer: self.layer.clone(),
            delegate: None,
            inner: Mutex::new(self.inner.lock().clone()),
        }
    }
}

impl fmt::Debug for BalanceLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BalanceLayer").field(&self.channel.0.owner).finish()
    }
}

impl<S> fmt::Debug for Balanced<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Balanced").field("layer", &self.layer).finish_non_exhaustive()
    }
}
