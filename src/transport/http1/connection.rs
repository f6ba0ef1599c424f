//! One HTTP/1 connection, driven by whoever is using it.
//!
//! There is no task per connection. That saves two task switches per request, and a cancelled
//! request closes its socket at once.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderValue, Request, Response};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1};
use hyper_util::rt::TokioIo;
use tokio::task::coop::{consume_budget, unconstrained};
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use crate::call::{TransportError, WriteOptions};
use crate::in_place;
use crate::sync::Signal;
use crate::transport::connector::{Dialer, Link};
use crate::transport::liveness::LivenessCheck;
use crate::transport::request_body::{RequestBody, broken};
use crate::transport::socket::SocketControl;

/// hyper does not name the type of a connection that can be upgraded.
type Driver = Pin<Box<dyn Future<Output = hyper::Result<()>> + Send + Sync>>;
type Sent = Result<Response<Incoming>, TrySendError<Request<RequestBody>>>;

/// As a `Body`, it is the body of its latest response.
pub(crate) struct Connection {
    sender: http1::SendRequest<RequestBody>,
    /// hyper's half, which does the I/O when it is polled. `None` once the connection has ended,
    /// and hyper then hands a request back unwritten.
    driver: Option<Driver>,
    /// Why the driver ended, if hyper had no request to tell. It tells a response's body no cause.
    failure: Option<hyper::Error>,
    /// The driver's waker. A connection passes from task to task, and this wakes only the one
    /// that waits on it now.
    needs_poll: (Arc<Signal>, Waker),
    socket: Option<SocketControl>,
    host: HeaderValue,
    state: State,
    /// Whether the latest response is a success.
    was_accepted: bool,
    /// Whether it has been kept for later, used or not, and so may have died unnoticed.
    pub(super) was_idle: bool,
    pub(crate) round_trip: Duration,
}

enum State {
    Idle,
    /// A request waits for its turn to be written.
    Queued(Option<LivenessCheck>),
    Sending(Pin<Box<dyn Future<Output = Sent> + Send + Sync>>),
    Receiving(Incoming),
}

impl Connection {
    pub(crate) async fn open(dialer: &Dialer, limit: Duration) -> io::Result<Self> {
        let Link { io, socket, round_trip, .. } = dialer.connect(limit, false).await?;
        let (sender, driver) =
            http1::handshake(TokioIo::new(io)).await.map_err(io::Error::other)?;
        let signal = Arc::new(Signal::default());
        let mut connection = Self {
            sender,
            driver: Some(Box::pin(driver.with_upgrades())),
            failure: None,
            was_accepted: false,
            needs_poll: (Arc::clone(&signal), signal.into()),
            socket,
            host: dialer.host().clone(),
            state: State::Idle,
            was_idle: false,
            round_trip,
        };
        let closed = || {
            let message = "the connection closed as soon as it was made";
            io::Error::new(io::ErrorKind::ConnectionAborted, message)
        };
        connection.is_open().then_some(connection).ok_or_else(closed)
    }

    /// Whether hyper would take a request. If it then finds the connection closed, it hands the
    /// request back unwritten.
    pub(super) fn is_ready(&mut self) -> bool {
        self.sender.is_ready() || self.is_open()
    }

    /// Like [`is_ready`](Self::is_ready), after processing what Tokio knows of the socket.
    pub(super) fn is_open(&mut self) -> bool {
        self.drive();
        self.driver.is_some() && self.sender.is_ready()
    }

    /// Like [`is_open`](Self::is_open), and the kernel is asked too.
    pub(crate) fn is_still_open(&mut self) -> bool {
        self.is_open() && self.socket.iter().all(|socket| LivenessCheck::new(socket).is_quiet())
    }

    /// Whether the server has accepted a request in full before all of it was written.
    #[inline]
    pub(super) fn owes_upload(&mut self) -> bool {
        // hyper says that it is ready only in the turn after its last flush, and asks for none.
        self.was_accepted && !self.is_ready() && !self.is_open() && self.driver.is_some()
    }

    /// Writes the rest of the request, unless nothing happens for `limit`.
    pub(super) async fn finish_upload(&mut self, limit: Duration) -> Result<(), Elapsed> {
        while self.owes_upload() {
            timeout(limit, poll_fn(|context| self.needs_poll.0.poll_raised(context))).await?;
            consume_budget().await;
        }
        Ok(())
    }

    /// Sends a request outside any pool, as probes and discovery do.
    pub(crate) async fn fetch(&mut self, request: Request<()>) -> Result<Parts, TransportError> {
        self.send(request.map(|()| RequestBody::default()));
        poll_fn(|context| self.poll_head(context)).await
    }

    /// Yields at most once. With a liveness check, a close that arrived before the first
    /// poll keeps the next request from being written.
    #[inline]
    pub(super) fn poll_ready(&mut self, context: &Context<'_>, options: WriteOptions) -> Poll<()> {
        let socket = self.socket.as_ref().filter(|_| options.checks_liveness && self.was_idle);
        let (check, yields) = match std::mem::replace(&mut self.state, State::Idle) {
            State::Queued(check) => (check, false),
            _ => (socket.map(LivenessCheck::new), options.yields),
        };
        if yields {
            self.state = State::Queued(check);
            // Going to the back of the run queue makes the writes of all ready tasks leave in one
            // burst, so the receiver is woken once. `yield_now` would add a poll for I/O events.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        if check.is_some_and(|check| !check.is_quiet()) {
            self.driver = None;
        }
        Poll::Ready(())
    }

    #[inline]
    pub(super) fn send(&mut self, mut request: Request<RequestBody>) {
        if self.socket.as_mut().is_some_and(|socket| socket.move_to_current_runtime().is_err()) {
            self.driver = None;
        }
        request.headers_mut().entry(HOST).or_insert_with(|| self.host.clone());
        // hyper takes a GET of unknown length for one with no body, and would drop the body.
        if request.body().size_hint().exact().is_none() {
            let chunked = HeaderValue::from_static("chunked");
            request.headers_mut().entry(TRANSFER_ENCODING).or_insert(chunked);
        }
        let send = || unconstrained(self.sender.try_send_request(request));
        self.state = State::Sending(in_place::pinned(send));
    }

    #[inline]
    pub(super) fn poll_head(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Parts, TransportError>> {
        self.drive();
        let was_idle = self.was_idle;
        let State::Sending(response) = &mut self.state else {
            return Poll::Ready(Err(TransportError::Unsent { was_idle }));
        };
        // Only driving the connection can bring the response, so this needs no waker.
        let polled = response.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        Poll::Ready(match ready!(self.wait_if_pending(polled, context)) {
            Ok(response) => {
                let (head, body) = response.into_parts();
                (self.state, self.was_accepted) =
                    (State::Receiving(body), head.status.is_success());
                Ok(head)
            }
            Err(error) if error.message().is_some() => Err(TransportError::Unsent { was_idle }),
            Err(error) => Err(broken(error.into_error().into(), was_idle)),
        })
    }

    /// Does what I/O can be done now.
    fn drive(&mut self) {
        let (signal, waker) = &self.needs_poll;
        signal.lower();
        let context = &mut Context::from_waker(waker);
        if let Some(Poll::Ready(ended)) = self.driver.as_mut().map(|it| it.as_mut().poll(context)) {
            (self.driver, self.failure) = (None, ended.err());
        }
    }

    #[inline]
    fn wait_if_pending<T>(&self, polled: Poll<T>, context: &Context<'_>) -> Poll<T> {
        if polled.is_pending() && self.needs_poll.0.poll_raised(context).is_ready() {
            context.waker().wake_by_ref();
        }
        polled
    }

    fn arrived_frame(&mut self) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let State::Receiving(body) = &mut self.state else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(&mut Context::from_waker(Waker::noop())));
        if frame.is_none() {
            self.state = State::Idle;
        }
        Poll::Ready(frame)
    }
}

impl Body for Connection {
    type Data = Bytes;
    type Error = TransportError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, TransportError>>> {
        let mut polled = self.arrived_frame();
        if polled.is_pending() {
            self.drive();
            polled = self.arrived_frame();
        }
        let polled = self.wait_if_pending(polled, context);
        polled.map_err(|error| broken(self.failure.take().unwrap_or(error).into(), false))
    }

    fn is_end_stream(&self) -> bool {
        match &self.state {
            State::Idle | State::Queued(_) => true,
            State::Sending(_) => false,
            State::Receiving(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.state {
            State::Receiving(body) => body.size_hint(),
            State::Idle | State::Queued(_) | State::Sending(_) => SizeHint::default(),
        }
    }
}
