//! Telling a call's span and its metrics how it ended.

use http::StatusCode;
use tracing::Span;

use super::ending::Ending;
use super::spans;
use crate::error::{Error, ErrorKind};

/// One call, as observers see it. If it is dropped before it is told the end, it was cancelled.
pub(super) struct Observation {
    pub(super) span: Span,
    #[cfg(feature = "metrics")]
    pub(super) timer: super::metrics::Timer,
}

impl Observation {
    #[inline]
    pub(super) fn replied(self, status: StatusCode, is_answer: bool) {
        let answered = if status.is_client_error() { Ending::Rejected } else { Ending::Ok };
        self.end(if is_answer { answered } else { Ending::Failed }, Some(status));
    }

    pub(super) fn failed(self, error: &Error) {
        let ending = match error.kind() {
            ErrorKind::Timeout => Ending::Timeout,
            ErrorKind::Overloaded => Ending::Overloaded,
            ErrorKind::Unreachable | ErrorKind::Discovery => Ending::Unreachable,
            _ => Ending::Error,
        };
        self.end(ending, None);
    }

    #[inline]
    fn end(self, ending: Ending, status: Option<StatusCode>) {
        if !self.span.is_none() {
            spans::record_end(&self.span, status, (ending != Ending::Ok).then(|| ending.name()));
        }
        #[cfg(feature = "metrics")]
        self.timer.stop(ending);
    }
}
