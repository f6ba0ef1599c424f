//! The ways in which one attempt fails, and what each implies.

use std::io;
use std::sync::Arc;

use super::admission::overloaded;
use super::dialect::{Dialect, Verdict};
use super::reply::Reply;
use crate::balance::Node;
use crate::environment::Random;
use crate::error::{Error, ErrorKind, describe};
use crate::transport::ReadError;

pub(super) struct Failure {
    pub(super) node: Arc<Node>,
    pub(super) cause: Cause,
}

pub(super) enum Cause {
    /// No connection came free.
    Busy,
    Connect(io::Error),
    /// The connection closed before it took the request.
    NotWritten,
    /// The node was found to be hung. If the request was written, its retry is paid for already.
    Stranded {
        written: bool,
    },
    TimedOut {
        written: bool,
    },
    /// With `stale`, the server may simply have closed an idle connection as we reused it.
    Broken {
        error: hyper::Error,
        stale: bool,
    },
    TooLarge(usize),
    Reply(Verdict, Box<Reply>),
}

impl Cause {
    /// Whether a server may have seen the request. Until one has, retrying burdens nobody.
    pub(super) fn reached_server(&self) -> bool {
        match self {
            Self::Busy | Self::Connect(_) | Self::NotWritten => false,
            Self::Stranded { written } | Self::TimedOut { written } => *written,
            Self::Broken { .. } | Self::TooLarge(_) | Self::Reply(..) => true,
        }
    }

    pub(super) fn may_have_run(&self) -> bool {
        self.reached_server() && !matches!(self, Self::Reply(Verdict::Shed | Verdict::Throttled, _))
    }

    pub(super) fn may_be_the_nodes_fault(&self) -> bool {
        matches!(
            self,
            Self::Broken { stale: false, .. }
                | Self::TimedOut { written: true }
                | Self::Reply(Verdict::Failed | Verdict::Shed, _)
        )
    }

    pub(super) fn describe(&self, dialect: &dyn Dialect) -> String {
        match self {
            Self::Busy => "every connection is in use".to_owned(),
            Self::Connect(error) => format!("cannot connect: {error}"),
            Self::NotWritten => "the connection closed before the request was written".to_owned(),
            Self::Stranded { .. } => "the node is hung".to_owned(),
            Self::TimedOut { written: true } => "no answer in time".to_owned(),
            Self::TimedOut { written: false } => "no connection in time".to_owned(),
            Self::Broken { error, .. } => describe(error),
            Self::TooLarge(limit) => ReadError::TooLarge(*limit).to_string(),
            Self::Reply(_, reply) => dialect.describe(&reply.head, &reply.body),
        }
    }

    /// What the caller gets if this is the last attempt.
    pub(super) fn conclude(self, random: &Random) -> Result<Box<Reply>, Error> {
        Err(match self {
            Self::Reply(_, reply) => return Ok(reply),
            Self::Busy => overloaded("`max_connections_per_node` is reached", random),
            Self::Connect(_) | Self::NotWritten | Self::Stranded { written: false } => {
                unreachable()
            }
            Self::Stranded { written: true } | Self::TimedOut { .. } => timed_out(),
            Self::Broken { .. } => Error::new(ErrorKind::Interrupted, "the connection broke"),
            Self::TooLarge(_) => {
                Error::new(ErrorKind::InvalidResponse, "the response is over `max_response_bytes`")
            }
        })
    }
}

impl Failure {
    /// Tells the node's health what happened. A failure is only counted here: whether the node
    /// or the request is at fault shows when another node has been tried.
    pub(super) fn report(&self) {
        match &self.cause {
            Cause::Connect(error) if !is_out_of_descriptors(error) => self.node.count_refusal(),
            Cause::Stranded { written: true } => self.node.count_abandoned(),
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

/// `ENFILE` and `EMFILE` are this machine's trouble, not the node's.
fn is_out_of_descriptors(error: &io::Error) -> bool {
    cfg!(unix) && matches!(error.raw_os_error(), Some(23 | 24))
}
