//! A response body that is read as it arrives.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Response};
use http_body::{Body, Frame, SizeHint};

use super::core::HttpReply;
use crate::body::{CollectError, collect};
use crate::call::{Delivery, StreamingBody, Trailers};
use crate::error::{Error, ErrorKind};
use crate::transport::AnyExchange;

/// The body of a [`Client`](crate::Client)'s response, as an `http_body::Body`.
///
/// The request counts as in flight until this ends or is dropped, and the call's deadline
/// applies to it too.
pub struct ResponseBody {
    /// What came with the head, and precedes the rest.
    arrived: Bytes,
    rest: Option<Box<StreamingBody<AnyExchange>>>,
    /// Trailers that were read before the response was handed over.
    trailers: Option<Box<HeaderMap>>,
    delivery: Delivery,
}

impl ResponseBody {
    #[inline]
    #[expect(clippy::boxed_local, reason = "it comes boxed, and unboxing it first would copy it")]
    pub(crate) fn response<B>(
        mut reply: Box<HttpReply>,
        wrap: impl FnOnce(Self) -> B,
    ) -> Response<B> {
        let trailers = reply.head.extensions.remove().map(|Trailers(trailers)| Box::new(trailers));
        let HttpReply { head, body, delivery, rest } = *reply;
        Response::from_parts(head, wrap(Self { arrived: body, rest, trailers, delivery }))
    }

    /// Lets go of an upgraded connection. The request counts as load until the result is dropped.
    pub(crate) fn detach(&mut self) -> Option<Box<StreamingBody<AnyExchange>>> {
        self.rest.iter_mut().for_each(|rest| rest.detach());
        self.rest.take()
    }

    /// Which node served the response, and after how many attempts.
    pub fn delivery(&self) -> &Delivery {
        &self.delivery
    }

    /// Reads the whole body.
    ///
    /// # Errors
    ///
    /// If it is over the client's `max_response_bytes`, the connection breaks, or the deadline
    /// passes.
    pub async fn bytes(mut self) -> Result<Bytes, Error> {
        let Some(rest) = &self.rest else { return Ok(self.arrived) };
        let (limit, is_idempotent) = (rest.max_bytes, rest.is_idempotent);
        collect(&mut self, limit, |_| {}).await.map_err(|error| match error {
            CollectError::Body(error) => error,
            too_large => Error::new(ErrorKind::InvalidResponse, too_large.to_string())
                .after_running()
                .repeatable(is_idempotent),
        })
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if !self.arrived.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.arrived)))));
        }
        let Some(rest) = &mut self.rest else {
            return Poll::Ready(self.trailers.take().map(|it| Ok(Frame::trailers(*it))));
        };
        let frame = ready!(rest.poll_frame(context));
        self.rest.take_if(|rest| rest.is_end_stream());
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.arrived.is_empty() && self.rest.is_none() && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(Some(0), |rest| rest.remaining());
        rest.map_or_else(SizeHint::new, |rest| {
            SizeHint::with_exact(self.arrived.len() as u64 + rest)
        })
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
