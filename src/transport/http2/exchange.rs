//! One request and its response on a stream.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream};
use http::Request;
use http::header::CONTENT_LENGTH;
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use super::slot::Slot;
use super::upload::Upload;
use super::watched_io::Counts;
use super::{handshake, head};
use crate::call::{TransportError, WriteOptions};
use crate::transport::request_body::{Content, RequestBody};

/// A connection that was read this recently needs no liveness check, so a busy one pays for none.
const FRESH_READ: Duration = Duration::from_millis(1);
/// How often a request yields for the driver to read what has arrived. In the first turn the runtime
/// only learns that there is something.
const TURNS_FOR_DRIVER: u8 = 4;

/// Dropping it resets the stream, and leaves the connection to the others.
pub(crate) struct StreamExchange {
    state: State,
    upload: Option<Upload>,
    /// The connection's, just before the request was handed over.
    counts: Counts,
    sent_at: Instant,
    origin: Origin,
    turns_yielded: u8,
    was_accepted: bool,
    /// Comes last, so that the stream has ended by the time its slot is free.
    slot: Arc<Slot>,
}

/// How a stream came by its connection, which tells what a failure says of the node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// It is the first stream of a new connection.
    First,
    /// It is a later stream of a new connection.
    New,
    /// The pool has kept the connection, used or not, so it may have died unnoticed.
    Kept,
}

enum State {
    Ready(SendRequest<Bytes>),
    Unsent(TransportError),
    Sending(ResponseFuture),
    Receiving { body: RecvStream, remaining: Option<u64> },
    Ended,
}

impl StreamExchange {
    pub(super) fn new(slot: Slot, sender: SendRequest<Bytes>, origin: Origin) -> Self {
        Self {
            state: State::Ready(sender),
            upload: None,
            counts: Counts::default(),
            sent_at: Instant::now(),
            origin,
            turns_yielded: 0,
            was_accepted: false,
            slot: Arc::new(slot),
        }
    }

    /// With a liveness check, the driver first reads what has arrived. That may be a close,
    /// which a runtime that was parked or busy has not seen.
    pub(crate) fn poll_ready(
        &mut self,
        context: &mut Context<'_>,
        options: WriteOptions,
    ) -> Poll<()> {
        let traffic = &self.slot.0.traffic;
        if options.checks_liveness
            && self.origin == Origin::Kept
            && self.turns_yielded < TURNS_FOR_DRIVER
            && traffic.liveness.lock().is_silent_for(FRESH_READ, self.sent_at)
            && traffic.has_unread()
        {
            self.turns_yielded += 1;
            // This arranges a wake-up for after the runtime has looked at its sockets.
            return pin!(tokio::task::yield_now()).poll(context);
        }
        Poll::Ready(())
    }

    pub(crate) fn send(&mut self, request: Request<RequestBody>) {
        if let State::Ready(sender) = std::mem::replace(&mut self.state, State::Ended) {
            self.state = self.start(sender, request).map_or_else(State::Unsent, State::Sending);
        }
    }

    fn start(
        &mut self,
        mut sender: SendRequest<Bytes>,
        request: Request<RequestBody>,
    ) -> Result<ResponseFuture, TransportError> {
        let (connection, (head, body)) = (&self.slot.0, request.into_parts());
        let invalid = |source| TransportError::Request { source, was_sent: false };
        let length = body.size_hint().exact();
        let head = head::convert(head, &connection.scheme, &connection.authority, length)
            .map_err(invalid)?;
        (self.counts, self.sent_at) = (connection.traffic.counts(), Instant::now());
        let needs_ping = connection.traffic.liveness.lock().note_request(self.sent_at);
        let is_empty = body.is_end_stream();
        let (response, mut stream) = sender.send_request(head, is_empty).map_err(|error| {
            // A connection that still takes requests has objected to this one.
            match connection.sender() {
                Some(_) => invalid(error.into()),
                None => TransportError::Unsent { was_idle: self.origin != Origin::First },
            }
        })?;
        if needs_ping {
            connection.wake_driver.notify_one();
        }
        match body.content {
            _ if is_empty => {}
            // If this fails, so does the response.
            Content::Whole(bytes) => drop(stream.send_data(bytes, true)),
            streamed => {
                let slot = Arc::clone(&self.slot);
                self.upload = Some(Upload::start(stream, streamed.into(), slot));
            }
        }
        Ok(response)
    }

    pub(crate) fn poll_head(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Parts, TransportError>> {
        let State::Sending(response) = &mut self.state else {
            return Poll::Ready(Err(match std::mem::replace(&mut self.state, State::Ended) {
                State::Unsent(error) => error,
                _ => TransportError::Unsent { was_idle: false },
            }));
        };
        let result = ready!(Pin::new(&mut *response).poll(context));
        if result.as_ref().is_err_and(is_beyond_goaway) {
            self.slot.0.note_turned_away(response.stream_id());
        }
        self.state = State::Ended;
        let (head, body) = result.map_err(|error| self.error_before_head(error))?.into_parts();
        self.slot.0.note_response(body.stream_id());
        let remaining =
            head.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        self.was_accepted = head.status.is_success();
        self.state = State::Receiving { body, remaining };
        Poll::Ready(Ok(head))
    }

    fn error_before_head(&self, error: h2::Error) -> TransportError {
        let counts = self.slot.0.traffic.counts();
        if let Some(source) = self.upload.as_ref().and_then(Upload::take_body_error) {
            TransportError::Request { source, was_sent: true }
        } else if error.is_remote() && error.is_reset() {
            match error.reason() {
                Some(Reason::REFUSED_STREAM) => TransportError::Refused,
                _ => TransportError::Broken { source: error.into(), was_idle: false },
            }
        } else if is_beyond_goaway(&error) || counts.writes == self.counts.writes {
            // A node that turns away even a connection's first stream is not just renewing it.
            TransportError::Unsent { was_idle: self.origin != Origin::First }
        } else if !self.slot.0.has_settings() {
            TransportError::Broken { source: handshake::failed(error).into(), was_idle: false }
        } else {
            self.doubt_connections();
            self.broken(error, self.origin == Origin::Kept && counts.reads == self.counts.reads)
        }
    }

    fn broken(&self, error: h2::Error, was_idle: bool) -> TransportError {
        match self.upload.as_ref().and_then(Upload::take_body_error) {
            Some(source) => TransportError::Request { source, was_sent: true },
            None if self.slot.0.is_dead.load(SeqCst) => TransportError::Silent,
            None => TransportError::Broken { source: error.into(), was_idle },
        }
    }

    /// A server may accept a request in full before it has read all of the body.
    pub(crate) fn release(mut self) {
        if self.was_accepted && self.is_end_stream() {
            self.upload.take().into_iter().for_each(Upload::detach);
        }
    }

    /// Keeps new requests off the connection, if nothing has arrived on it since this one left.
    /// Whatever killed it, such as a NAT, has probably killed its silent siblings too.
    pub(crate) fn doubt_connections(&self) {
        if self.slot.0.traffic.counts().reads == self.counts.reads {
            self.slot.0.doubt_unproven(self.sent_at);
        }
    }

    pub(crate) fn round_trip(&self) -> Duration {
        self.slot.0.round_trip
    }
}

/// `h2` gives a GOAWAY only to the streams beyond its last id, which never ran.
fn is_beyond_goaway(error: &h2::Error) -> bool {
    error.is_remote() && error.is_go_away()
}

impl Drop for StreamExchange {
    fn drop(&mut self) {
        if let State::Sending(response) = std::mem::replace(&mut self.state, State::Ended) {
            let (connection, id) = (&self.slot.0, response.stream_id().into());
            let mut cancellations = connection.cancellations.lock();
            if cancellations.cancel(id, self.sent_at, response).is_none() {
                // It stays open for now, and so goes on counting towards the limit.
                connection.begin_stream();
            }
        }
    }
}

impl Body for StreamExchange {
    type Data = Bytes;
    type Error = TransportError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, TransportError>>> {
        let State::Receiving { body, remaining } = &mut self.state else {
            return Poll::Ready(None);
        };
        let last = match ready!(body.poll_data(context)) {
            Some(Ok(data)) => {
                body.flow_control().release_capacity(data.len()).ok();
                *remaining = remaining.map(|left| left.saturating_sub(data.len() as u64));
                return Poll::Ready(Some(Ok(Frame::data(data))));
            }
            Some(Err(error)) => Some(Err(error)),
            None => ready!(body.poll_trailers(context)).transpose(),
        };
        self.state = State::Ended;
        self.was_accepted &= !matches!(last, Some(Err(_)));
        Poll::Ready(last.map(|last| last.map(Frame::trailers).map_err(|it| self.broken(it, false))))
    }

    fn is_end_stream(&self) -> bool {
        match &self.state {
            State::Receiving { body, .. } => body.is_end_stream(),
            state => matches!(state, State::Ended),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.state {
            _ if self.is_end_stream() => SizeHint::with_exact(0),
            State::Receiving { remaining: Some(left), .. } => SizeHint::with_exact(*left),
            _ => SizeHint::default(),
        }
    }
}
