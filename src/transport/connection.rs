//! One HTTP/1 connection, driven by whoever is using it.
//!
//! There is no task per connection. That saves two task switches per request, and a cancelled
//! request closes its socket on the spot.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use http::{Request, Response};
use http_body::{Body, Frame};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;

use super::driver::{Driver, Stream};

/// The most that is reserved on the word of a `Content-Length`.
const MAX_RESERVATION: usize = 1 << 20;

pub(crate) struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    driver: Driver,
    expect_idle: Arc<AtomicBool>,
}

#[derive(Debug)]
pub(crate) struct SendError {
    pub(crate) error: hyper::Error,
    /// If false, the server certainly saw none of the request.
    pub(crate) maybe_written: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("the response is over the limit of {0} bytes")]
    TooLarge(usize),
    #[error(transparent)]
    Broken(hyper::Error),
}

impl Connection {
    pub(super) async fn new(
        stream: Box<dyn Stream>,
        expect_idle: Arc<AtomicBool>,
    ) -> io::Result<Self> {
        let (sender, driver) =
            http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        let mut connection = Self { sender, driver: Driver::new(driver), expect_idle };
        if connection.is_ready(false) {
            Ok(connection)
        } else {
            Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the connection closed as soon as it was made",
            ))
        }
    }

    /// Whether a request can be sent now. With `ask_kernel`, a close that has only just arrived
    /// is noticed too.
    pub(crate) fn is_ready(&mut self, ask_kernel: bool) -> bool {
        if ask_kernel || self.driver.has_news() || !self.sender.is_ready() {
            self.expect_idle.store(ask_kernel, Relaxed);
            self.driver.turn();
            self.expect_idle.store(false, Relaxed);
        }
        self.driver.is_open() && self.sender.is_ready()
    }

    pub(crate) fn send(
        &mut self,
        request: Request<Full<Bytes>>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> {
        let (response, driver) = (self.sender.try_send_request(request), &mut self.driver);
        async move {
            let mut response = pin!(unconstrained(response));
            let response = poll_fn(|context| {
                driver.turn();
                // Only the driver can complete the response, so its wake-ups are enough.
                let polled = response.as_mut().poll(&mut Context::from_waker(Waker::noop()));
                if polled.is_pending() {
                    driver.wake_for_next_turn(context);
                }
                polled
            });
            response.await.map_err(|failure| SendError {
                maybe_written: failure.message().is_none(),
                error: failure.into_error(),
            })
        }
    }

    /// The next piece of a response that came over this connection.
    pub(crate) fn poll_frame(
        &mut self,
        body: &mut Incoming,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let mut poll = || Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop()));
        let mut polled = poll();
        if polled.is_pending() {
            self.driver.turn();
            polled = poll();
        }
        if polled.is_pending() {
            self.driver.wake_for_next_turn(context);
        }
        polled
    }

    /// The first piece of a body of known length, if it has arrived.
    pub(crate) fn read_arrived(&mut self, body: &mut Incoming) -> hyper::Result<Bytes> {
        match Pin::new(body).poll_frame(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(frame)) => Ok(frame?.into_data().unwrap_or_default()),
            Poll::Ready(None) | Poll::Pending => Ok(Bytes::new()),
        }
    }

    /// Buffers the whole of a response that came over this connection.
    pub(crate) async fn read(
        &mut self,
        mut body: Incoming,
        limit: usize,
    ) -> Result<Bytes, ReadError> {
        let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if announced > limit {
            return Err(ReadError::TooLarge(limit));
        }
        let mut whole = BytesMut::new();
        while !body.is_end_stream() {
            let Some(frame) = poll_fn(|context| self.poll_frame(&mut body, context)).await else {
                break;
            };
            let Ok(piece) = frame.map_err(ReadError::Broken)?.into_data() else {
                continue;
            };
            if whole.len() + piece.len() > limit {
                return Err(ReadError::TooLarge(limit));
            }
            if whole.is_empty() {
                // Most responses come in one piece, which needs no copy.
                if body.is_end_stream() {
                    return Ok(piece);
                }
                whole.reserve(announced.min(MAX_RESERVATION));
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole.freeze())
    }
}
