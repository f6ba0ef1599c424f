//! The body of a channel's response.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode, Version};
use http_body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use super::grpc::{self, status};
use crate::call::{Delivery, StreamingBody};
use crate::client::{HttpReply, ResponseBody};
use crate::error::Error;
use crate::transport::AnyExchange;

/// The body of a [`Channel`](crate::Channel)'s response, as an `http_body::Body`.
///
/// The request counts as load until this ends or is dropped, and dropping it cancels a stream. The
/// body of a gRPC call never fails: it ends with trailers that have a `grpc-status`.
pub struct ChannelBody {
    /// `None` in a gRPC reply that stands for an error.
    inner: Option<ResponseBody>,
    /// Set until a gRPC call has had its status.
    awaited: Option<AwaitedStatus>,
    /// What makes an upgraded connection count as load.
    pub(super) upgrade: Option<Box<StreamingBody<AnyExchange>>>,
}

struct AwaitedStatus {
    deadline: Option<Instant>,
}

impl AwaitedStatus {
    fn correct(&self, headers: &mut http::HeaderMap) {
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            status::note_deadline_passed(headers);
        }
    }
}

impl ChannelBody {
    #[inline]
    pub(super) fn response(reply: Box<HttpReply>) -> Response<Self> {
        let is_upgrade = reply.head.status == StatusCode::SWITCHING_PROTOCOLS;
        ResponseBody::response(reply, |mut body| {
            let upgrade = is_upgrade.then(|| body.detach()).flatten();
            Self { inner: Some(body), awaited: None, upgrade }
        })
    }

    pub(super) fn grpc_response(
        mut reply: Box<HttpReply>,
        deadline: Option<Instant>,
    ) -> Response<Self> {
        // A gRPC client keeps the body to itself.
        reply.head.extensions.insert(reply.delivery.clone());
        let (mut response, awaited) = (Self::response(reply), AwaitedStatus { deadline });
        awaited.correct(response.headers_mut());
        // The caller derives a status from any other HTTP status.
        if response.status() == StatusCode::OK && status::code(response.headers()).is_none() {
            response.body_mut().awaited = Some(awaited);
        }
        response
    }

    /// A trailers-only reply. A gRPC client would report any error type but its own as UNKNOWN.
    pub(super) fn grpc_error(error: Error) -> Response<Self> {
        let mut response = Response::new(Self { inner: None, awaited: None, upgrade: None });
        *response.version_mut() = Version::HTTP_2;
        *response.headers_mut() = status::of_error(&error);
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(grpc::MEDIA_TYPE));
        response.extensions_mut().insert(error);
        response
    }

    /// Which node served the response, and after how many attempts. A gRPC call has this in its
    /// response's extensions too, and here only until its status has been read.
    pub fn delivery(&self) -> Option<&Delivery> {
        self.inner.as_ref().map(ResponseBody::delivery)
    }

    /// Reads the whole body.
    ///
    /// # Errors
    ///
    /// If it is over the channel's `max_response_bytes`, the connection breaks, or the deadline
    /// passes.
    pub async fn bytes(self) -> Result<Bytes, Error> {
        match self.inner {
            Some(body) => body.bytes().await,
            None => Ok(Bytes::new()),
        }
    }
}

impl Body for ChannelBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Some(inner) = &mut self.inner else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(inner).poll_frame(context));
        let is_data = frame.iter().flatten().any(Frame::is_data);
        let Some(awaited) = self.awaited.take_if(|_| !is_data) else { return Poll::Ready(frame) };
        let mut trailers = match frame.transpose() {
            Ok(frame) => (frame.and_then(|frame| frame.into_trailers().ok()))
                .filter(|trailers| status::code(trailers).is_some())
                .unwrap_or_else(status::missing),
            Err(error) => status::of_error(&error),
        };
        awaited.correct(&mut trailers);
        // A caller that has its status may keep the body, and it should not count as load.
        self.inner = None;
        Poll::Ready(Some(Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.awaited.is_none() && self.inner.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.inner {
            _ if self.awaited.is_some() => SizeHint::new(),
            Some(inner) => inner.size_hint(),
            None => SizeHint::with_exact(0),
        }
    }
}

impl fmt::Debug for ChannelBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChannelBody").finish_non_exhaustive()
    }
}
