//! A response body that is read as it arrives.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep_until};

use super::reply::Delivery;
use crate::balance::Lease;
use crate::error::{Attempt, Error, ErrorKind, describe};
use crate::transport::{Checkout, ReadError};

/// How many pieces of an unwanted body are read, if they are there already, to save its connection.
const PIECES_DRAINED: usize = 8;

/// The body of a [`Client`](crate::Client)'s response, as an `http_body::Body`.
///
/// The request counts as in flight until this ends or is dropped, and the call's deadline
/// applies to it too.
pub struct ResponseBody {
    /// What came with the head, and precedes the stream.
    arrived: Bytes,
    stream: Option<Box<Stream>>,
    delivery: Delivery,
}

pub(super) struct Stream {
    pub(super) body: Incoming,
    pub(super) checkout: Checkout,
    pub(super) lease: Lease,
    pub(super) permit: Option<OwnedSemaphorePermit>,
    pub(super) deadline: Instant,
    /// Made only when the body has to be waited for.
    pub(super) timer: Option<Pin<Box<Sleep>>>,
    pub(super) limit: usize,
    /// Whether the request is known to be safe to send again.
    pub(super) is_repeatable: bool,
    pub(super) keeps_connection: bool,
}

impl Stream {
    fn error(&self, kind: ErrorKind, cause: String) -> Error {
        let attempt = Attempt::new(self.lease.endpoint().clone(), cause, true);
        Error::new(kind, "cannot read the response body")
            .with_attempts(vec![attempt])
            .repeatable(self.is_repeatable)
    }

    fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let late =
            |stream: &Self| stream.error(ErrorKind::Timeout, "the deadline passed".to_owned());
        // Also checked between pieces, or a body that never pauses would never time out.
        if self.timer.as_ref().is_some_and(|timer| timer.is_elapsed()) {
            return Poll::Ready(Some(Err(late(self))));
        }
        let Poll::Ready(frame) = self.checkout.line.connection.poll_frame(&mut self.body, context)
        else {
            let deadline = self.deadline;
            ready!(
                self.timer
                    .get_or_insert_with(|| Box::pin(sleep_until(deadline)))
                    .as_mut()
                    .poll(context)
            );
            return Poll::Ready(Some(Err(late(self))));
        };
        let broken = |error| {
            self.lease.node().count_failure();
            self.lease.node().blame(None);
            self.error(ErrorKind::Interrupted, describe(&error))
        };
        Poll::Ready(frame.map(|frame| frame.map_err(broken)))
    }

    /// Frees everything, and saves the connection if the rest of the body has arrived.
    pub(super) fn finish(mut self) {
        let context = &mut Context::from_waker(Waker::noop());
        for _ in 0..PIECES_DRAINED {
            if self.body.is_end_stream() {
                return self.recycle();
            }
            match self.checkout.line.connection.poll_frame(&mut self.body, context) {
                Poll::Ready(Some(Ok(_))) => {}
                Poll::Ready(None) => return self.recycle(),
                Poll::Ready(Some(Err(_))) | Poll::Pending => return,
            }
        }
    }

    fn recycle(self) {
        if self.keeps_connection {
            self.checkout.recycle();
        }
    }
}

impl ResponseBody {
    pub(super) fn new(arrived: Bytes, stream: Option<Box<Stream>>, delivery: Delivery) -> Self {
        Self { arrived, stream, delivery }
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
        if self.stream.is_none() {
            return Ok(std::mem::take(&mut self.arrived));
        }
        let mut whole = BytesMut::new();
        while let Some(stream) = &self.stream {
            let (limit, is_repeatable) = (stream.limit, stream.is_repeatable);
            let too_large = || {
                let message = ReadError::TooLarge(limit).to_string();
                Error::new(ErrorKind::InvalidResponse, message)
                    .after_running()
                    .repeatable(is_repeatable)
            };
            if stream.body.size_hint().lower() > limit as u64 {
                return Err(too_large());
            }
            let Some(Ok(piece)) = self.frame().await.transpose()?.map(Frame::into_data) else {
                continue;
            };
            if whole.len() + piece.len() > limit {
                return Err(too_large());
            } else if whole.is_empty() && self.is_end_stream() {
                return Ok(piece);
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole.freeze())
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
        let Some(stream) = &mut self.stream else {
            return Poll::Ready(None);
        };
        let frame = ready!(stream.poll_frame(context));
        match &frame {
            Some(Err(_)) => self.stream = None,
            Some(Ok(_)) if !stream.body.is_end_stream() => {}
            _ => self.stream.take().into_iter().for_each(|stream| stream.recycle()),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.arrived.is_empty() && self.stream.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.stream.as_ref().map_or(Some(0), |stream| stream.body.size_hint().exact());
        rest.map_or_else(SizeHint::new, |rest| {
            SizeHint::with_exact(self.arrived.len() as u64 + rest)
        })
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        if let Some(stream) = self.stream.take() {
            stream.finish();
        }
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
