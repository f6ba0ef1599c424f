//! The body of one attempt's request, whichever transport carries it.

use std::error::Error as StdError;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use crate::call::TransportError;
use crate::error::BoxError;

type Streamed = Pin<Box<dyn Body<Data = Bytes, Error = BoxError> + Send + Sync>>;

/// The body of a request that a [`BalanceLayer`](crate::BalanceLayer) gives to its inner service.
#[derive(Default)]
pub struct RequestBody {
    pub(super) content: Content,
}

pub(super) enum Content {
    /// Empty once it has been read.
    Whole(Bytes),
    Streamed(Streamed),
}

impl Default for Content {
    fn default() -> Self {
        Self::Whole(Bytes::new())
    }
}

impl From<Content> for RequestBody {
    #[inline]
    fn from(content: Content) -> Self {
        Self { content }
    }
}

/// Marks an error as the caller's own, so that it is recognized under another crate's wrappers.
#[derive(Debug, thiserror::Error)]
#[error("cannot read the request body")]
struct BodyError(#[source] BoxError);

impl RequestBody {
    #[inline]
    pub(crate) fn whole(bytes: Bytes) -> Self {
        Content::Whole(bytes).into()
    }

    pub(crate) fn streamed(
        body: impl Body<Data = Bytes, Error = BoxError> + Send + Sync + 'static,
    ) -> Self {
        Content::Streamed(Box::pin(body)).into()
    }

    /// The body, if it is in memory.
    #[cfg(feature = "reqwest-middleware")]
    pub(crate) fn as_whole(&self) -> Option<&Bytes> {
        match &self.content {
            Content::Whole(bytes) => Some(bytes),
            Content::Streamed(_) => None,
        }
    }
}

/// An exchange that broke, which is not the node's doing if the request's body caused it.
#[cold]
pub(super) fn broken(source: BoxError, was_idle: bool) -> TransportError {
    let is_ours = |cause: &(dyn StdError + 'static)| {
        cause.is::<BodyError>()
            || cause.downcast_ref().is_some_and(hyper::Error::is_body_write_aborted)
    };
    if causes(&*source).any(is_ours) {
        return TransportError::Request { source, was_sent: true };
    }
    TransportError::Broken { source, was_idle }
}

/// An error and its sources.
pub(crate) fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&cause| cause.source())
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    #[inline]
    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match &mut self.content {
            Content::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Content::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Content::Streamed(body) => {
                body.as_mut().poll_frame(context).map_err(|error| BodyError(error).into())
            }
        }
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Whole(bytes) => bytes.is_empty(),
            Content::Streamed(body) => body.is_end_stream(),
        }
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Streamed(body) => body.size_hint(),
        }
    }
}

impl fmt::Debug for RequestBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody").finish_non_exhaustive()
    }
}
