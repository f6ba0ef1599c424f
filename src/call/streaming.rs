//! The rest of a response's body, after its call has returned.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;
use tokio::time::{Instant, Sleep, sleep_until};

use super::admission::Permit;
use super::classifier::{Blame, TrailerClassifier};
use super::silence::Silence;
use super::transport::{Exchange, TransportError};
use crate::balance::{Lease, Outcome};
use crate::error::{Attempt, AttemptKind, Error, ErrorKind, describe};

/// A response that may be a stream is taken for one, and so for a success, once it is this old.
pub(super) const STREAM_AFTER: Duration = Duration::from_secs(1);

/// The request counts as in flight, and its deadline applies, until this is dropped.
pub(crate) struct StreamingBody<E: Exchange> {
    /// `None` once the body has failed.
    pub(super) exchange: Option<E>,
    pub(super) lease: Lease,
    pub(super) permit: Option<Permit>,
    pub(super) deadline: Instant,
    /// Made only when the body has to be waited for.
    pub(super) timer: Option<Pin<Box<Sleep>>>,
    /// Set while the reader waits for the next piece.
    pub(super) silence: Option<Silence>,
    /// Whether the body is known to end, by its length or its deadline. No other can stall.
    pub(super) must_end: bool,
    /// Whether the node has yet to be credited with a success.
    pub(super) awaits_outcome: bool,
    /// Set while the response may be a stream, whose silence says nothing of the node.
    pub(super) is_stream_at: Option<Instant>,
    pub(super) classify_trailers: TrailerClassifier,
    pub(super) keeps_connection: bool,
    pub(crate) max_bytes: usize,
    pub(crate) is_idempotent: bool,
}

impl<E: Exchange> StreamingBody<E> {
    pub(crate) fn is_end_stream(&self) -> bool {
        self.exchange.as_ref().is_none_or(E::is_end_stream)
    }

    pub(crate) fn remaining(&self) -> Option<u64> {
        self.exchange.as_ref()?.size_hint().exact()
    }

    /// Lets go of an upgraded connection, while the request goes on counting as load.
    pub(crate) fn detach(&mut self) {
        self.settle();
        (self.exchange, self.permit) = (None, None);
    }

    pub(crate) fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Some(exchange) = &mut self.exchange else { return Poll::Ready(None) };
        let now = Instant::now();
        if self.is_stream_at.take_if(|time| now >= *time).is_some() {
            self.permit.iter().for_each(Permit::release);
            if std::mem::take(&mut self.awaits_outcome) {
                self.lease.report(Outcome::Success);
            }
        }
        // The clock is read for each piece, since a body that never pauses never reaches the timer.
        if now < self.deadline
            && let Poll::Ready(frame) = Pin::new(exchange).poll_frame(context)
        {
            let is_progress = self.must_end && !matches!(frame, Some(Err(_)));
            if let Some(silence) = self.silence.take().filter(|_| is_progress) {
                self.lease.note_body_pause(now - silence.since);
            }
            let trailers = frame.iter().flatten().find_map(Frame::trailers_ref);
            let verdict = trailers.and_then(self.classify_trailers);
            let is_our_fault = matches!(frame, Some(Err(TransportError::Request { .. })));
            if is_our_fault {
                self.awaits_outcome = false;
            } else if matches!(frame, Some(Err(_)))
                || verdict.is_some_and(|it| it.blame == Blame::Node)
            {
                self.awaits_outcome = false;
                self.lease.node().count_failure();
                self.lease.blame(None);
            }
            let broken = |mut error: TransportError| {
                let attempt = self.attempt(error.kind(), describe(&error));
                let kind =
                    if is_our_fault { ErrorKind::InvalidRequest } else { ErrorKind::Interrupted };
                self.fail(kind, attempt.with_source(error.take_source()))
            };
            return Poll::Ready(frame.map(|frame| frame.map_err(broken)));
        }
        if now < self.deadline {
            let next_check = self.check_for_stall(now);
            let wake_at =
                self.is_stream_at.or(next_check).unwrap_or(self.deadline).min(self.deadline);
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(wake_at)));
            if timer.deadline() != wake_at {
                timer.as_mut().reset(wake_at);
            }
            ready!(timer.as_mut().poll(context));
            if wake_at < self.deadline {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        self.settle();
        let attempt = self.attempt(AttemptKind::Timeout, "the deadline passed".to_owned());
        Poll::Ready(Some(Err(self.fail(ErrorKind::Timeout, attempt))))
    }

    /// Says when to check again, unless the body has stalled or cannot.
    fn check_for_stall(&mut self, now: Instant) -> Option<Instant> {
        let silence = self.silence.get_or_insert_with(|| Silence::start(now));
        (self.awaits_outcome && self.must_end).then_some(())?;
        let next_check = silence.check(&self.lease, now);
        self.awaits_outcome = next_check.is_some();
        next_check
    }

    /// Gives the node its outcome as reading ends. Only its own silence counts against it, and
    /// not a reader that was slow or lost interest.
    fn settle(&mut self) {
        let Some(exchange) = self.exchange.as_mut().filter(|_| self.awaits_outcome) else { return };
        self.awaits_outcome = false;
        let waited = self.silence.as_ref().map(|silence| silence.since.elapsed());
        let context = &mut Context::from_waker(Waker::noop());
        if waited.is_some_and(|waited| waited >= self.lease.unusual_after())
            && Pin::new(exchange).poll_frame(context).is_pending()
        {
            if self.is_stream_at.is_none() {
                // It is not marked late: the node may have answered many others since it stalled.
                self.lease.mark_stalled();
            }
        } else {
            self.lease.report(Outcome::Success);
        }
    }

    fn attempt(&self, kind: AttemptKind, cause: String) -> Attempt {
        Attempt::new(self.lease.endpoint().clone(), kind, cause, true)
    }

    fn fail(&mut self, kind: ErrorKind, attempt: Attempt) -> Error {
        self.exchange = None;
        Error::new(kind, "cannot read the response body")
            .with_attempts(vec![attempt])
            .repeatable(self.is_idempotent)
    }
}

impl<E: Exchange> Drop for StreamingBody<E> {
    fn drop(&mut self) {
        self.settle();
        self.exchange.take().filter(|_| self.keeps_connection).into_iter().for_each(E::release);
    }
}
