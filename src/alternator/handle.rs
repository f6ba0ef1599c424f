//! The public handle, and the path that all of its requests take.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::classifier::{DynamoRequest, refusal_in};
use super::origin::Origin;
use super::pipeline::Pipeline;
use super::routing::{HotPartition, Router, SharedIndex, TokenRouting};
use super::wire::Operation;
use crate::balancer::{Membership, Stats};
use crate::call::{Classifier, Delivery, RequestOptions};
use crate::client::{BufferedRequest, HttpJob, HttpReply, Owner, require_room};
use crate::error::{Error, ErrorKind};

/// Room for the headers that compression and signing add.
const ADDED_HEADERS: usize = 8;

/// A ScyllaDB Alternator cluster: it finds the nodes, and balances DynamoDB requests over them.
///
/// A request that certainly did not run is sent to another node, and so is an idempotent one that
/// may have. Any other write is applied at most once, and its [`Error`] says if the outcome is
/// unknown.
///
/// Clones share everything. Dropping the last one, and the SDK clients made from it, ends the
/// background tasks and closes the connections.
///
/// ```no_run
/// use serde_json::{Value, json};
///
/// # async fn example() -> Result<(), alternator_lb::Error> {
/// let cluster = alternator_lb::Alternator::builder().seed("10.0.0.1").connect().await?;
/// let request = json!({"TableName": "users", "Key": {"id": {"S": "ada"}}});
/// let reply: Value = cluster.call("GetItem", &request).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Alternator(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) client: Arc<Owner>,
    pub(super) pipeline: Arc<Pipeline>,
    /// Absent unless a setting needs requests' keys.
    pub(super) router: Option<Router>,
    pub(super) index: Arc<SharedIndex>,
}

impl Alternator {
    /// Runs a DynamoDB or DynamoDB Streams operation, such as `"GetItem"`. The request and the
    /// reply are any serde types that have the shape of DynamoDB's JSON. A reply of `()` is
    /// discarded.
    ///
    /// Dropping the future cancels the request, which may have run by then.
    ///
    /// # Errors
    ///
    /// If the server refuses the request ([`Error::service_error`]), no node answers it, or the
    /// reply does not fit `R`.
    pub async fn call<R: DeserializeOwned>(
        &self,
        operation: &str,
        request: &(impl Serialize + ?Sized),
    ) -> Result<R, Error> {
        self.call_with(operation, request, RequestOptions::new()).await
    }

    /// Like [`call`](Self::call), with a deadline or a word on idempotence for this request alone.
    ///
    /// # Errors
    ///
    /// As for `call`.
    pub async fn call_with<R: DeserializeOwned>(
        &self,
        operation: &str,
        request: &(impl Serialize + ?Sized),
        options: RequestOptions,
    ) -> Result<R, Error> {
        self.call_with_delivery(operation, request, options).await.map(|(reply, _)| reply)
    }

    /// Like [`call_with`](Self::call_with), and also says which node answered, and after how many attempts.
    ///
    /// # Errors
    ///
    /// As for [`call`](Self::call).
    pub async fn call_with_delivery<R: DeserializeOwned>(
        &self,
        operation: &str,
        request: &(impl Serialize + ?Sized),
        options: RequestOptions,
    ) -> Result<(R, Delivery), Error> {
        let body = serde_json::to_vec(request).map_err(|error| {
            Error::new(
                ErrorKind::InvalidRequest,
                format!("the request cannot be written as JSON: {error}"),
            )
        })?;
        self.call_json(operation, body, options, parse_reply).await
    }

    pub(super) async fn call_json<R>(
        &self,
        operation: &str,
        body: Vec<u8>,
        options: RequestOptions,
        parse: impl FnOnce(&[u8]) -> serde_json::Result<R>,
    ) -> Result<(R, Delivery), Error> {
        let parsed = DynamoRequest::new(operation, body);
        let job = parsed.job(operation, options)?;
        let reply = self.0.run(job, &parsed).await?;
        if let Some(refusal) = refusal_in(&reply) {
            return Err(refusal);
        }
        let value = parse(&reply.body).map_err(|error| {
            // The parser's own words may quote users' data, so only the source has them.
            let problem =
                if error.is_data() { "does not fit the type asked for" } else { "is not JSON" };
            let message = format!(
                "the reply to {operation} {problem}, at byte {} of line {}",
                error.column(),
                error.line()
            );
            let is_idempotent = options.idempotent.unwrap_or_else(|| parsed.is_idempotent());
            Error::new(ErrorKind::InvalidResponse, message)
                .with_source(error)
                .after_running()
                .repeatable(is_idempotent)
        })?;
        Ok((value, reply.delivery))
    }

    /// Sends a request that is already built, and returns the last response, whatever its status.
    ///
    /// The URI needs only a path. If it has a host, that becomes the `Host` header unless there
    /// is one already; it never decides where the request goes. A signature is left valid, and a
    /// request without one is signed if the balancer has credentials. [`RequestOptions`] may be
    /// in the request's extensions, and a [`Delivery`](crate::Delivery) is in the response's.
    ///
    /// # Errors
    ///
    /// If no response came, or it is over the size limit.
    pub async fn send(&self, request: Request<impl Into<Bytes>>) -> Result<Response<Bytes>, Error> {
        self.0.forward(request.map(Into::into), |_| {}).await.map(|reply| reply.into_buffered())
    }

    /// With token routing, one replica of `key`, which is always the same while the members are.
    pub(super) fn replica_of(&self, table: &str, key: &serde_json::Value) -> Option<usize> {
        let router = self.0.router.as_ref().filter(|router| router.is_token_aware())?;
        let body = serde_json::json!({"TableName": table, "Key": key}).to_string();
        router.replica_of(body.as_bytes(), &self.0.index)
    }

    pub(super) fn environment(&self) -> &crate::environment::Environment {
        self.0.client.core().environment()
    }

    /// The nodes as they are now, and their changes from here on.
    pub fn membership(&self) -> Membership {
        self.0.client.core().membership()
    }

    /// A snapshot of each node's health and traffic, and of retries, hedges and shed requests.
    pub fn stats(&self) -> Stats {
        self.0.client.core().stats()
    }

    /// Whether requests for `table` go to its replicas, and if not, why.
    /// See [`AlternatorBuilder::token_aware`](crate::AlternatorBuilder::token_aware).
    pub fn token_routing(&self, table: &str) -> TokenRouting {
        self.0.router.as_ref().map_or(TokenRouting::Off, |router| router.token_routing(table))
    }

    /// Up to `per_table` of each table's busiest partitions: tables by name, the busiest first.
    /// Empty without [`AlternatorBuilder::track_hot_partitions`](crate::AlternatorBuilder::track_hot_partitions).
    pub fn hot_partitions(&self, per_table: usize) -> Vec<HotPartition> {
        self.0.router.iter().flat_map(|router| router.hot_partitions(per_table)).collect()
    }

    /// Starts the counts of [`hot_partitions`](Self::hot_partitions) afresh. Calling it after each
    /// report makes the next one cover only recent traffic.
    pub fn reset_hot_partitions(&self) {
        self.0.router.iter().for_each(Router::reset_hot_partitions);
    }

    /// Like [`shutdown`](Self::shutdown), but first waits up to `limit` for the requests under way,
    /// and says whether all have ended. Discovery and health checks go on meanwhile.
    pub async fn shutdown_within(&self, limit: std::time::Duration) -> bool {
        self.0.client.shutdown_within(limit).await
    }

    /// Refuses new requests, for all clones, closes idle connections, and waits until the
    /// background tasks have ended. Requests under way finish, and then close their connections.
    pub async fn shutdown(&self) {
        self.0.client.shutdown().await;
    }
}

/// A caller that asks for `()` wants no more than success, though every reply is an object.
fn parse_reply<R: DeserializeOwned>(body: &[u8]) -> serde_json::Result<R> {
    parse_json(body).or_else(|error| match size_of::<R>() {
        0 if error.is_data() => R::deserialize(serde_json::Value::Null).map_err(|_| error),
        _ => Err(error),
    })
}

/// Checking the whole text for UTF-8 once is cheaper than the parser's check of each string.
pub(super) fn parse_json<R: DeserializeOwned>(body: &[u8]) -> serde_json::Result<R> {
    str::from_utf8(body).map_or_else(|_| serde_json::from_slice(body), serde_json::from_str)
}

impl Shared {
    /// Runs a request that someone else has built.
    pub(super) async fn forward(
        &self,
        mut request: Request<Bytes>,
        adjust: impl FnOnce(&mut HttpJob<'_>),
    ) -> Result<Box<HttpReply>, Error> {
        require_room(request.headers_mut(), ADDED_HEADERS)?;
        let parsed = DynamoRequest::of_request(&request);
        let mut request = BufferedRequest::new(request);
        let options = request.normalize()?;
        let mut job = HttpJob::new(request, options, &parsed);
        adjust(&mut job);
        self.run(job, &parsed).await
    }

    async fn run(&self, job: HttpJob<'_>, parsed: &DynamoRequest) -> Result<Box<HttpReply>, Error> {
        let DynamoRequest { operation, body, .. } = parsed;
        let route = self.router.as_ref().and_then(|router| router.route(*operation, body));
        let preference = route.as_ref().map(|route| (route, &*self.index));
        let mut job = job;
        if let Some(preference @ (route, _)) = &preference {
            job.preference = Some(preference);
            job.options.key = job.options.key.or(route.key());
        }
        let result = self.pipeline.send(&mut job, Origin::User).await;

        if let Some(router) = &self.router {
            if parsed.was_throttled() {
                router.note_throttled(*operation, body);
            }
            match &result {
                Ok(reply) if !reply.head.status.is_success() => {
                    router.note_refusal(*operation, body, &reply.body)
                }
                _ if *operation == Operation::TableChange => router.note_table_change(body),
                _ => {}
            }
        }
        result
    }
}

impl fmt::Debug for Alternator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Alternator").field(&self.0.client).finish()
    }
}
