//! One request on its way through a `Client`.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};

use super::dialect::ByMethod;
use super::job::Job;
use super::reply::Reply;
use super::{Client, RequestOptions, ResponseBody};
use crate::error::Error;

/// A request that is sent when this is awaited. Made by [`Client::send`].
///
/// The result is the last response, whatever its status, or an error if there was none.
/// Dropping the future cancels the request, which may have run by then.
#[must_use = "a request is sent only when it is awaited"]
pub struct Call {
    client: Client,
    request: Request<Bytes>,
    pub(super) options: RequestOptions,
}

impl Call {
    pub(super) fn new(client: Client, request: Request<Bytes>) -> Self {
        let options = request.extensions().get().copied().unwrap_or_default();
        Self { client, request, options }
    }

    /// See [`RequestOptions::key`].
    pub fn key(self, key: impl AsRef<[u8]>) -> Self {
        Self { options: self.options.key(key), ..self }
    }

    /// See [`RequestOptions::idempotent`].
    pub fn idempotent(self, idempotent: bool) -> Self {
        Self { options: self.options.idempotent(idempotent), ..self }
    }

    /// See [`RequestOptions::deadline`].
    pub fn deadline(self, limit: Duration) -> Self {
        Self { options: self.options.deadline(limit), ..self }
    }

    /// See [`RequestOptions::long_running`].
    pub fn long_running(self) -> Self {
        Self { options: self.options.long_running(), ..self }
    }

    /// Sends the request and reads the whole body, so that a failure in mid-body is retried too.
    ///
    /// # Errors
    ///
    /// If no response came, or it is over `max_response_bytes`.
    pub async fn buffered(self) -> Result<Response<Bytes>, Error> {
        let job = job_for(self.request, self.options, false)?;
        self.client.dispatcher().run(&job).await.map(Reply::into_buffered)
    }
}

fn job_for(
    request: Request<Bytes>,
    options: RequestOptions,
    is_streamed: bool,
) -> Result<Job<'static>, Error> {
    let dialect = ByMethod::of(request.method());
    Ok(Job { options, is_streamed, ..Job::from_request(request, dialect)? })
}

impl IntoFuture for Call {
    type Output = Result<Response<ResponseBody>, Error>;
    type IntoFuture = ResponseFuture;

    fn into_future(self) -> ResponseFuture {
        let (client, job) = (self.client, job_for(self.request, self.options, true));
        ResponseFuture(Box::pin(async move {
            let job = job.as_ref().map_err(Error::clone)?;
            client.dispatcher().run(job).await.map(Reply::into_streamed)
        }))
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("options", &self.options).finish_non_exhaustive()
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
