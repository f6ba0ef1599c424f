//! How a call ended, as its span and its metrics tell it.

use http::StatusCode;
use tracing::Span;

use super::spans;
use crate::error::{Error, ErrorKind};

/// One call, as observers see it. If it is dropped before it is told the end, it was cancelled.
pub(super) struct Observation {
    pub(super) span: Span,
    #[cfg(feature = "metrics")]
    pub(super) timer: super::metrics::Timer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Ok,
    /// A node answered that the request is at fault.
    Rejected,
    /// The last reply was a failure.
    Failed,
    Timeout,
    Overloaded,
    Unreachable,
    Error,
    #[cfg(feature = "metrics")]
    Cancelled,
}

impl Ending {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Rejected => "rejected",
            Self::Failed => "failed",
            Self::Timeout => "timeout",
            Self::Overloaded => "overloaded",
            Self::Unreachable => "unreachable",
            Self::Error => "error",
            #[cfg(feature = "metrics")]
            Self::Cancelled => "cancelled",
        }
    }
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
