//! One request's life: admit, pick, send, judge, retry, hedge. Knows nothing of DynamoDB.
//!
//! A [`Job`] goes to the [`Dispatcher`], which starts a journey for it: a series of attempts,
//! each on one node. A layer above gives its replies their meaning through a [`Dialect`].

mod admission;
mod attempt;
mod body;
mod budget;
mod builder;
mod call;
mod dialect;
mod dispatcher;
mod failure;
mod fan_out;
mod hedge;
mod job;
mod journey;
mod options;
mod probe;
mod reply;
mod retry;
mod rollout;

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

pub use body::ResponseBody;
pub use builder::ClientBuilder;
pub(crate) use builder::{ClientSettings, client_options};
use bytes::Bytes;
pub use call::{Call, ResponseFuture};
pub(crate) use dialect::{Dialect, Verdict};
pub(crate) use dispatcher::Dispatcher;
pub use fan_out::FanOut;
pub use hedge::Hedge;
use http::{Request, Response};
pub(crate) use job::Job;
pub use options::RequestOptions;
pub use reply::Delivery;
pub(crate) use reply::Reply;
pub use retry::{Replay, Retry};
pub use rollout::Rollout;

use crate::balancer::{Balancer, Membership, Stats};
use crate::discovery::Discover;
use crate::error::Error;

/// An HTTP/1.1 client that balances each request over a fleet of nodes.
///
/// Clones share everything. Dropping the last one ends the background tasks and closes the
/// connections. It is also a `tower::Service` that is always ready, since it has a queue of its
/// own; there, put [`RequestOptions`] in the request's extensions.
///
/// ```no_run
/// use alternator_lb::{Client, Endpoint, Ring};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let nodes = Endpoint::parse_list("cache-1:8080, cache-2:8080")?;
/// let client = Client::builder(nodes).strategy(Ring::new().balance_factor(1.25)).connect().await?;
///
/// let request = http::Request::get("/products/42").body("")?;
/// let response = client.send(request).key("product-42").await?;
/// let product = response.into_body().bytes().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    balancer: Balancer,
    dispatcher: Arc<Dispatcher>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.dispatcher.close_pools();
    }
}

impl Client {
    /// Starts to configure a client for the nodes that `discovery` lists.
    #[must_use]
    pub fn builder<D: Discover>(discovery: D) -> ClientBuilder<D> {
        ClientBuilder::new(discovery)
    }

    /// Sends `request` when the result is awaited.
    ///
    /// The URI needs only a path. If it has a host, that becomes the `Host` header unless there
    /// is one already; it never decides where the request goes.
    pub fn send(&self, request: Request<impl Into<Bytes>>) -> Call {
        Call::new(self.clone(), request.map(Into::into))
    }

    /// Sends a batch of requests, each with its key, when the result is awaited.
    pub fn fan_out<K: AsRef<[u8]>, B: Into<Bytes>>(
        &self,
        requests: impl IntoIterator<Item = (K, Request<B>)>,
    ) -> FanOut {
        let calls = requests.into_iter().map(|(key, request)| self.send(request).key(key));
        FanOut::new(calls.collect(), self.dispatcher().settings.deadline)
    }

    /// The nodes as they are now, and their changes from here on.
    pub fn membership(&self) -> Membership {
        self.0.balancer.membership()
    }

    /// A snapshot of each node's health and traffic, and of retries, hedges and shed requests.
    pub fn stats(&self) -> Stats {
        self.0.balancer.engine().stats(&**self.dispatcher())
    }

    /// Refuses new requests, for all clones, closes idle connections, and waits until the
    /// background tasks have ended. Requests under way finish, and then close their connections.
    pub async fn shutdown(&self) {
        self.0.balancer.shutdown().await;
        self.dispatcher().close_pools();
    }

    /// Background tasks hold this rather than the client, which would keep them alive.
    pub(crate) fn dispatcher(&self) -> &Arc<Dispatcher> {
        &self.0.dispatcher
    }
}

impl<B: Into<Bytes>> tower_service::Service<Request<B>> for Client {
    type Response = Response<ResponseBody>;
    type Error = Error;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, _context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> ResponseFuture {
        self.send(request).into_future()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.0.balancer).finish()
    }
}
