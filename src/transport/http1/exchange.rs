//! One request and its response on a pooled connection.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};
use tokio::runtime::Handle;

use super::kept::server_timeout;
use super::pool::Checkout;
use crate::call::{Exchange, TransportError, WriteOptions};
use crate::transport::request_body::RequestBody;

/// How many pieces of an unwanted body are read, if they are there already, to save its connection.
const PIECES_DRAINED: usize = 8;

/// Dropping it closes the connection.
pub(crate) struct PooledExchange(pub(super) Checkout);

impl PooledExchange {
    /// Has a task finish the upload, since the caller has its answer and polls no more.
    #[cold]
    fn detach_upload(self) {
        let (Self(mut checkout), Ok(runtime)) = (self, Handle::try_current()) else { return };
        runtime.spawn(async move {
            let limit = checkout.pool.settings.idle_timeout;
            if checkout.kept_mut().connection.finish_upload(limit).await.is_ok() {
                checkout.give_back();
            }
        });
    }

    /// Whatever killed a kept connection, such as a NAT, has probably killed its idle siblings.
    #[cold]
    fn doubt_siblings(&self) {
        let kept = self.0.kept();
        if kept.connection.was_idle {
            self.0.pool.close_unproven(kept.last_used);
        }
    }
}

impl Exchange for PooledExchange {
    type RequestBody = RequestBody;

    #[inline]
    fn poll_ready(&mut self, context: &mut Context<'_>, options: WriteOptions) -> Poll<()> {
        self.0.kept_mut().connection.poll_ready(context, options)
    }

    #[inline]
    fn send(&mut self, request: Request<RequestBody>) {
        self.0.kept_mut().connection.send(request);
    }

    #[inline]
    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<Parts, TransportError>> {
        let kept = self.0.kept_mut();
        let result = ready!(kept.connection.poll_head(context));
        match &result {
            Ok(head) if !kept.has_answered => {
                (kept.has_answered, kept.server_timeout) = (true, server_timeout(&head.headers))
            }
            Err(TransportError::Broken { .. }) => self.doubt_siblings(),
            _ => {}
        }
        Poll::Ready(result)
    }

    #[inline]
    fn release(mut self) {
        for _ in 0..PIECES_DRAINED {
            if self.is_end_stream() {
                if self.0.kept_mut().connection.owes_upload() {
                    return self.detach_upload();
                }
                return self.0.give_back();
            }
            let piece = Pin::new(&mut self).poll_frame(&mut Context::from_waker(Waker::noop()));
            if matches!(piece, Poll::Pending | Poll::Ready(Some(Err(_)))) {
                return;
            }
        }
    }

    fn time_out(self) {
        self.doubt_siblings();
    }

    #[inline]
    fn round_trip(&self) -> Duration {
        self.0.kept().connection.round_trip
    }
}

impl Body for PooledExchange {
    type Data = Bytes;
    type Error = TransportError;

    #[inline]
    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, TransportError>>> {
        let frame = ready!(Pin::new(&mut self.0.kept_mut().connection).poll_frame(context));
        if matches!(frame, Some(Err(_))) {
            self.doubt_siblings();
        }
        Poll::Ready(frame)
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        self.0.kept().connection.is_end_stream()
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        self.0.kept().connection.size_hint()
    }
}
