//! The rest of a response's body, after its call has returned.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http_body::Frame;
use tokio::time::{Instant, Sleep, sleep_until};

use super::admission::Permit;
use super::classifier::{Blame, TrailerClassifier};
use super::transport::{Exchange, TransportError};
use crate::balance::{Lease, Outcome};
use crate::error::{Attempt, AttemptKind, Error, ErrorKind, describe};

/// The request counts as in flight, and its deadline applies, until this is dropped.
pub(crate) struct StreamingBody<E: Exchange> {
    /// `None` once the body has failed.
    pub(super) exchange: Option<E>,
    pub(super) lease: Lease,
    pub(super) permit: Option<Permit>,
    pub(super) deadline: Instant,
    /// Made only when the body has to be waited for.
    pub(super) timer: Option<Pin<Box<Sleep>>>,
    pub(super) waiting_since: Option<Instant>,
    /// Whether the node has yet to be credited with a success.
    pub(super) awaits_outcome: bool,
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

    pub(crate) fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Some(exchange) = &mut self.exchange else { return Poll::Ready(None) };
        let now = Instant::now();
        // The clock is read for each piece, since a body that never pauses never reaches the timer.
        if now < self.deadline
            && let Poll::Ready(frame) = Pin::new(exchange).poll_frame(context)
        {
            self.waiting_since = None;
            let trailers = frame.iter().flatten().find_map(Frame::trailers_ref);
            let verdict = trailers.and_then(self.classify_trailers);
            if matches!(frame, Some(Err(_))) || verdict.is_some_and(|it| it.blame == Blame::Node) {
                self.awaits_outcome = false;
                self.lease.node().count_failure();
                self.lease.node().blame(None);
            }
            let broken = |mut error: TransportError| {
                let attempt = self.attempt(error.kind(), describe(&error));
                self.fail(ErrorKind::Interrupted, attempt.with_source(error.take_source()))
            };
            return Poll::Ready(frame.map(|frame| frame.map_err(broken)));
        }
        if now < self.deadline {
            self.waiting_since.get_or_insert(now);
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(self.deadline)));
            ready!(timer.as_mut().poll(context));
        }
        self.settle();
        let attempt = self.attempt(AttemptKind::Timeout, "the deadline passed".to_owned());
        Poll::Ready(Some(Err(self.fail(ErrorKind::Timeout, attempt))))
    }

    /// Gives the node its outcome as reading ends. Only its own silence counts against it, and
    /// not a reader that was slow or lost interest.
    fn settle(&mut self) {
        let Some(exchange) = self.exchange.as_mut().filter(|_| self.awaits_outcome) else { return };
        self.awaits_outcome = false;
        let waited = self.waiting_since.map(|since| since.elapsed());
        let context = &mut Context::from_waker(Waker::noop());
        if waited.is_some_and(|waited| waited >= self.lease.unusual_after())
            && Pin::new(exchange).poll_frame(context).is_pending()
        {
            self.lease.mark_late();
            self.lease.mark_abandoned(false);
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
