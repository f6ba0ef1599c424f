//! The ways in which one attempt fails, and the verdict on each.

use std::sync::Arc;

use super::admission::overloaded;
use super::classifier::{Blame, Classifier, Next, Verdict};
use super::reply::Reply;
use super::spans;
use super::transport::{Exchange, TransportError};
use crate::balance::Node;
use crate::environment::Random;
use crate::error::{Attempt, AttemptKind, Error, ErrorKind, describe};

pub(super) struct Failure<E: Exchange> {
    pub(super) node: Arc<Node>,
    pub(super) cause: Cause<E>,
    pub(super) predates_ejection: bool,
}

pub(super) enum Cause<E: Exchange> {
    Transport(TransportError),
    /// The node was found to be hung.
    Aborted {
        was_sent: bool,
    },
    TimedOut {
        was_sent: bool,
    },
    /// The time ran out while the attempt was not being polled.
    Unpolled {
        was_sent: bool,
    },
    /// The time ran out for a stream that had nothing to say.
    StayedQuiet,
    TooLarge(usize),
    Reply(Verdict, Box<Reply<E>>),
}

impl<E: Exchange> Cause<E> {
    pub(super) fn verdict(&self) -> Verdict {
        match self {
            Self::Reply(verdict, _) => *verdict,
            Self::Transport(TransportError::Connect(_)) => {
                Verdict::new(Blame::Unreachable, false, Next::Move)
            }
            Self::Transport(TransportError::Broken { was_idle: true, .. }) => {
                Verdict::new(Blame::Nobody, true, Next::Retry)
            }
            Self::Transport(TransportError::Broken { .. } | TransportError::Silent)
            | Self::TimedOut { was_sent: true } => Verdict::FAILED,
            Self::Transport(TransportError::Request { was_sent, .. }) => {
                Verdict::new(Blame::Nobody, *was_sent, Next::GiveUp)
            }
            Self::Transport(_)
            | Self::TimedOut { was_sent: false }
            | Self::Unpolled { was_sent: false } => Verdict::new(Blame::Nobody, false, Next::Move),
            Self::Aborted { was_sent } => Verdict::new(Blame::Nobody, *was_sent, Next::Move),
            Self::Unpolled { was_sent: true } | Self::StayedQuiet => {
                Verdict::new(Blame::Nobody, true, Next::Retry)
            }
            Self::TooLarge(_) => Verdict::new(Blame::Nobody, true, Next::GiveUp),
        }
    }

    /// Whether a server may have seen the request. Until one has, retrying adds no load.
    pub(super) fn reached_server(&self) -> bool {
        matches!(self, Self::Reply(..)) || self.verdict().may_have_run
    }

    /// Whether the attempt ended in silence, and not in a refusal.
    pub(super) fn has_waited(&self) -> bool {
        match self {
            Self::Transport(TransportError::Connect(error)) => {
                error.kind() == std::io::ErrorKind::TimedOut
            }
            cause => matches!(cause, Self::Aborted { .. }),
        }
    }

    fn describe(&self, classifier: &dyn Classifier) -> (AttemptKind, String) {
        match self {
            Self::Transport(error) => (error.kind(), describe(error)),
            Self::Aborted { .. } => (AttemptKind::Hung, "the node is hung".to_owned()),
            Self::TimedOut { was_sent } => {
                let awaited = if *was_sent { "answer" } else { "connection" };
                (AttemptKind::Timeout, format!("no {awaited} in time"))
            }
            Self::Unpolled { .. } => {
                (AttemptKind::Timeout, "the call was not polled in time".to_owned())
            }
            Self::StayedQuiet => (AttemptKind::Timeout, "no message in time".to_owned()),
            Self::TooLarge(limit) => {
                (AttemptKind::TooLarge, format!("the response is over the limit of {limit} bytes"))
            }
            Self::Reply(_, reply) => {
                let text = classifier.describe(&reply.head, &reply.body);
                (AttemptKind::Status(reply.head.status), text)
            }
        }
    }

    /// What the caller gets if this is the last attempt.
    pub(super) fn into_result(self, random: &Random) -> Result<Box<Reply<E>>, Error> {
        Err(match self {
            Self::Reply(_, reply) => return Ok(reply),
            Self::Transport(TransportError::Busy) => {
                overloaded("`max_connections_per_node` is reached", random)
            }
            Self::Transport(TransportError::Local(_)) => {
                overloaded("this machine cannot open another connection", random)
            }
            Self::Transport(TransportError::Broken { .. } | TransportError::Silent) => {
                Error::new(ErrorKind::Interrupted, "the connection broke")
            }
            Self::Transport(TransportError::Request { .. }) => {
                Error::new(ErrorKind::InvalidRequest, "the request cannot be sent")
            }
            Self::Transport(TransportError::Refused) => {
                Error::new(ErrorKind::Unreachable, "no node accepts the request")
            }
            Self::Transport(_) | Self::Aborted { was_sent: false } => unreachable(),
            Self::Aborted { was_sent: true }
            | Self::TimedOut { .. }
            | Self::Unpolled { .. }
            | Self::StayedQuiet => timed_out(),
            Self::TooLarge(_) => {
                Error::new(ErrorKind::InvalidResponse, "the response is over `max_response_bytes`")
            }
        })
    }
}

impl<E: Exchange> Failure<E> {
    /// The record for the caller, into which the underlying error moves.
    pub(super) fn take_record(&mut self, classifier: &dyn Classifier) -> Attempt {
        let (kind, text) = self.cause.describe(classifier);
        let may_have_run = self.cause.verdict().may_have_run;
        let source = match &mut self.cause {
            Cause::Transport(error) => error.take_source(),
            _ => None,
        };
        Attempt::new(self.node.labelled_endpoint(), kind, text, may_have_run).with_source(source)
    }

    pub(super) fn record_in(&self, span: &tracing::Span, classifier: &dyn Classifier) {
        match self.cause.describe(classifier).0 {
            AttemptKind::Status(status) => {
                spans::record_end(span, Some(status), Some(status.as_str()))
            }
            kind => spans::record_end(span, None, Some(&format!("{kind:?}"))),
        }
    }

    /// Counts the failure in its node's statistics.
    pub(super) fn count(&self) {
        match &self.cause {
            Cause::Aborted { was_sent: true }
            | Cause::TimedOut { was_sent: true }
            | Cause::Transport(TransportError::Silent) => self.node.count_timeout(),
            Cause::Unpolled { .. }
            | Cause::StayedQuiet
            | Cause::Transport(TransportError::Request { .. }) => {}
            cause if cause.verdict().blame == Blame::Unreachable => self.node.count_refusal(),
            cause if cause.reached_server() => self.node.count_failure(),
            _ => {}
        }
    }
}

pub(super) fn unreachable() -> Error {
    Error::new(
        ErrorKind::Unreachable,
        "no node accepts connections (if the listed addresses are unreachable from here, \
         use `translate_addresses`, or a fixed list without discovery)",
    )
}

pub(super) fn timed_out() -> Error {
    Error::new(ErrorKind::Timeout, "the request timed out")
}
