//! One HTTP/1 connection, driven by whoever is using it.
//!
//! There is no task per connection. That saves two task switches per request, and a cancelled
//! request closes its socket on the spot.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use http::{Request, Response};
use http_body::{Body, Frame};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use super::alarm::Alarm;
use super::driver::Driver;
use super::roll_call::Ticket;
use super::sending::{SendError, Sending};
use super::socket::SharedSocket;
use crate::environment::Io;

/// The most that is reserved on the word of a `Content-Length`.
const MAX_RESERVATION: usize = 1 << 20;

pub(crate) struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    driver: Driver,
    socket: Option<Arc<SharedSocket>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("the response is over the limit of {0} bytes")]
    TooLarge(usize),
    #[error(transparent)]
    Broken(hyper::Error),
}

impl Connection {
    /// `stream` is `socket`, perhaps under TLS.
    pub(super) async fn new(
        stream: Box<dyn Io>,
        socket: Option<Arc<SharedSocket>>,
    ) -> io::Result<Self> {
        let (sender, driver) =
            http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        let mut connection = Self { sender, driver: Driver::new(driver), socket };
        if connection.catch_up() {
            Ok(connection)
        } else {
            Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the connection closed as soon as it was made",
            ))
        }
    }

    /// Whether hyper would take a request. If it then finds the connection closed, it hands the
    /// request back unwritten.
    pub(crate) fn is_ready(&mut self) -> bool {
        self.sender.is_ready() || self.catch_up()
    }

    /// Like [`is_ready`](Self::is_ready), after hearing what Tokio knows of the socket.
    pub(crate) fn catch_up(&mut self) -> bool {
        self.driver.turn();
        self.driver.is_open() && self.sender.is_ready()
    }

    pub(super) fn alarm(&self) -> Alarm {
        Alarm::new(self.driver.waker().clone())
    }

    /// Like [`catch_up`](Self::catch_up), and the kernel is asked too.
    pub(crate) fn is_still_open(&mut self) -> bool {
        self.catch_up() && self.socket.iter().all(|socket| Ticket::new(socket).is_quiet())
    }

    /// With `is_at_risk`, the request is not written if a close arrived before this call.
    pub(crate) fn send(
        &mut self,
        request: Request<Full<Bytes>>,
        is_at_risk: bool,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> {
        let ticket = self.socket.as_ref().filter(|_| is_at_risk).map(Ticket::new);
        Sending::new(self.sender.try_send_request(request), &mut self.driver, ticket)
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
