//! The rest of a response's body, after its call has returned.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep_until};

use super::classifier::{Blame, TrailerClassifier};
use super::transport::Exchange;
use crate::balance::Lease;
use crate::error::{Attempt, Error, ErrorKind, describe};

/// The request counts as in flight, and its deadline applies, until this is dropped.
pub(crate) struct StreamingBody<E: Exchange> {
    /// `None` once the body has failed.
    pub(super) exchange: Option<E>,
    pub(super) lease: Lease,
    pub(super) permit: Option<OwnedSemaphorePermit>,
    pub(super) deadline: Instant,
    /// Made only when the body has to be waited for.
    pub(super) timer: Option<Pin<Box<Sleep>>>,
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
        // Also checked between pieces, or a body that never pauses would never time out.
        let is_late = self.timer.as_ref().is_some_and(|timer| timer.is_elapsed());
        if !is_late && let Poll::Ready(frame) = Pin::new(exchange).poll_frame(context) {
            let trailers = frame.iter().flatten().find_map(Frame::trailers_ref);
            let verdict = trailers.and_then(self.classify_trailers);
            if matches!(frame, Some(Err(_))) || verdict.is_some_and(|it| it.blame == Blame::Node) {
                self.lease.node().count_failure();
                self.lease.node().blame(None);
            }
            let broken = |error| self.fail(ErrorKind::Interrupted, describe(&error));
            return Poll::Ready(frame.map(|frame| frame.map_err(broken)));
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(self.deadline)));
        ready!(timer.as_mut().poll(context));
        Poll::Ready(Some(Err(self.fail(ErrorKind::Timeout, "the deadline passed".to_owned()))))
    }

    fn fail(&mut self, kind: ErrorKind, cause: String) -> Error {
        self.exchange = None;
        Error::new(kind, "cannot read the response body")
            .with_attempts(vec![Attempt::new(self.lease.endpoint().clone(), cause, true)])
            .repeatable(self.is_idempotent)
    }
}

impl<E: Exchange> Drop for StreamingBody<E> {
    fn drop(&mut self) {
        self.exchange.take().filter(|_| self.keeps_connection).into_iter().for_each(E::release);
    }
}
