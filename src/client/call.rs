//! One request on its way through a `Client`.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};

use super::body::ResponseBody;
use super::core::HttpJob;
use super::owner::Owner;
use super::request::BufferedRequest;
use crate::call::{ByMethod, RequestOptions};
use crate::endpoint::Endpoint;
use crate::error::Error;
use crate::in_place;
use crate::sync::StripeRef;

/// A request that is sent when this is awaited. Made by [`Client::send`](crate::Client::send).
///
/// The result is the last response, whatever its status, or an error if there was none.
/// Dropping the future cancels the request, which may have run by then.
#[must_use = "a request is sent only when it is awaited"]
pub struct Call {
    client: StripeRef<Owner>,
    /// Boxed, since it is large and moves with each step of the builder.
    pub(super) job: Box<HttpJob<'static>>,
    validity: Result<(), Error>,
}

impl Call {
    #[inline]
    pub(super) fn new(client: StripeRef<Owner>, request: Request<Bytes>) -> Self {
        let classifier = ByMethod::of(request.method());
        let request = BufferedRequest::new(request);
        let mut job = in_place::boxed(|| HttpJob::new(request, RequestOptions::new(), classifier));
        let validity = job.request.normalize().and_then(|options| {
            job.options = options;
            client.core().defaults().apply(&mut job.request.head)
        });
        Self { client, job, validity }
    }

    fn with(mut self, change: impl FnOnce(RequestOptions) -> RequestOptions) -> Self {
        self.job.options = change(self.job.options);
        self
    }

    /// See [`RequestOptions::key`].
    pub fn key(self, key: impl AsRef<[u8]>) -> Self {
        self.with(|options| options.key(key))
    }

    /// See [`RequestOptions::idempotent`].
    pub fn idempotent(self, idempotent: bool) -> Self {
        self.with(|options| options.idempotent(idempotent))
    }

    /// See [`RequestOptions::deadline`].
    pub fn deadline(self, limit: Duration) -> Self {
        self.with(|options| options.deadline(limit))
    }

    /// See [`RequestOptions::long_running`].
    pub fn long_running(self) -> Self {
        self.with(RequestOptions::long_running)
    }

    /// Sends the request and reads the whole body, so that a failure in mid-body is retried too.
    ///
    /// # Errors
    ///
    /// If no response came, or it is over `max_response_bytes`.
    pub async fn buffered(self) -> Result<Response<Bytes>, Error> {
        self.buffered_at(None).await
    }

    /// Like [`buffered`](Self::buffered), at `node` for as long as that is healthy.
    pub(super) async fn buffered_at(
        self,
        node: Option<&Endpoint>,
    ) -> Result<Response<Bytes>, Error> {
        self.validity?;
        let mut job: Box<HttpJob<'_>> = self.job;
        job.preference = node.map(|node| node as _);
        let admitted = self.client.core().admit(&job).await?;
        self.client.core().run(&job, admitted).await.map(|reply| reply.into_buffered())
    }

    /// Whether both only read, and are alike in everything, so that one reply answers both.
    pub(super) fn repeats(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.job.request, &other.job.request);
        self.job.is_read()
            && (self.validity.is_ok() && other.validity.is_ok())
            && self.job.options == other.job.options
            && (&ours.head.method, &ours.head.uri) == (&theirs.head.method, &theirs.head.uri)
            && (&ours.head.headers, &ours.body) == (&theirs.head.headers, &theirs.body)
    }
}

impl IntoFuture for Call {
    type Output = Result<Response<ResponseBody>, Error>;
    type IntoFuture = ResponseFuture;

    fn into_future(mut self) -> ResponseFuture {
        self.job.is_streamed = true;
        ResponseFuture(in_place::pinned(|| async move {
            self.validity?;
            let admitted = self.client.core().admit(&self.job).await?;
            self.client
                .core()
                .run(&self.job, admitted)
                .await
                .map(|reply| ResponseBody::response(reply, |body| body))
        }))
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("options", &self.job.options).finish_non_exhaustive()
    }
}

/// The future of a [`Call`].
#[must_use = "a request is sent only when it is awaited"]
pub struct ResponseFuture(BoxFuture<'static, Result<Response<ResponseBody>, Error>>);

impl Future for ResponseFuture {
    type Output = Result<Response<ResponseBody>, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(context)
    }
}

impl fmt::Debug for ResponseFuture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
