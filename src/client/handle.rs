//! The public handle for any HTTP service.

use std::fmt;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};

use super::body::ResponseBody;
use super::call::{Call, ResponseFuture};
use super::fan_out::{FanOut, group_by_owner};
use super::owner::Owner;
use crate::balance::hash_key;
use crate::balancer::{Membership, Stats};
use crate::error::Error;
use crate::sync::StripedArc;

/// An HTTP client that balances each request over a fleet of nodes.
///
/// Clones share everything. Dropping the last one ends the background tasks and closes the
/// connections. It is also a `tower::Service` that is always ready, since it has a queue of its
/// own; there, put [`RequestOptions`](crate::RequestOptions) in the request's extensions.
///
/// ```no_run
/// use alternator_lb::{Client, Endpoint, Ring};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let nodes = Endpoint::parse_list("cache-1:8080, cache-2:8080")?;
/// let client = Client::builder(nodes).strategy(Ring::cache_aware()).connect().await?;
///
/// let request = http::Request::get("/products/42").body("")?;
/// let response = client.send(request).key("product-42").await?;
/// let product = response.into_body().bytes().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client(pub(super) StripedArc<Owner>);

impl Client {
    /// Sends `request` when the result is awaited.
    ///
    /// The URI needs only a path. If it has a host, that becomes the `Host` header unless there
    /// is one already; it never decides where the request goes.
    pub fn send(&self, request: Request<impl Into<Bytes>>) -> Call {
        Call::new(self.0.for_request(), request.map(Into::into))
    }

    /// Sends a batch of requests, each with its key, when the result is awaited.
    pub fn fan_out<K: AsRef<[u8]>, B: Into<Bytes>>(
        &self,
        requests: impl IntoIterator<Item = (K, Request<B>)>,
    ) -> FanOut {
        let calls = requests.into_iter().map(|(key, request)| (self.send(request).key(key), None));
        FanOut::new(calls, self.0.core().settings().deadline)
    }

    /// Groups `keys` by the node that each would go to now, and sends that node the request that
    /// `request` makes for its group, as for a multi-get. A repeated key is in its group once.
    ///
    /// The groups are returned in the order of the batch's results. If its node fails, a group is
    /// retried whole on another. Before the first list of nodes is in, all keys make one group.
    ///
    /// ```no_run
    /// # async fn example(client: alternator_lb::Client) {
    /// let (groups, batch) = client.fan_out_by_owner(["1", "2", "3"], |ids| {
    ///     http::Request::get(format!("/products?ids={}", ids.join(","))).body("").unwrap()
    /// });
    /// for (ids, result) in groups.iter().zip(batch.await) {
    ///     println!("{ids:?}: {:?}", result.map(|response| response.status()));
    /// }
    /// # }
    /// ```
    pub fn fan_out_by_owner<K: AsRef<[u8]>, B: Into<Bytes>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut request: impl FnMut(&[K]) -> Request<B>,
    ) -> (Vec<Vec<K>>, FanOut) {
        let core = self.0.core();
        let (owners, groups) = group_by_owner(keys, |key| core.owner_of(hash_key(key)));
        let calls = groups.iter().map(|keys| self.send(request(keys)).key(&keys[0]));
        let batch = FanOut::new(calls.zip(owners), core.settings().deadline);
        (groups, batch)
    }

    /// The nodes as they are now, and their changes from here on.
    pub fn membership(&self) -> Membership {
        self.0.core().membership()
    }

    /// A snapshot of each node's health and traffic, and of retries, hedges and shed requests.
    pub fn stats(&self) -> Stats {
        self.0.core().stats()
    }

    /// Like [`shutdown`](Self::shutdown), but first waits up to `limit` for the requests under way,
    /// and says whether all have ended. Discovery and health checks go on meanwhile.
    pub async fn shutdown_within(&self, limit: std::time::Duration) -> bool {
        self.0.shutdown_within(limit).await
    }

    /// Refuses new requests, for all clones, closes idle connections, and waits until the
    /// background tasks have ended. Requests under way finish, and then close their connections.
    pub async fn shutdown(&self) {
        self.0.shutdown().await;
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
        f.debug_tuple("Client").field(&*self.0).finish()
    }
}
