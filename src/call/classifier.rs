//! What a protocol on top of HTTP knows about its requests and replies.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::response::Parts;
use http::{HeaderMap, Method, StatusCode};

use crate::balance::Class;

/// What the end of an attempt means. Its three parts are independent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Verdict {
    pub(crate) blame: Blame,
    pub(crate) may_have_run: bool,
    pub(crate) next: Next,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blame {
    Nobody,
    /// The node. It counts only beyond its peers' rate, since a bad request fails on all alike.
    Node,
    /// The node takes no connection.
    Unreachable,
}

/// Whether to try again. A request that may have run must also be safe to replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// The node did its job, even if the answer is no.
    Accept,
    /// Another attempt would end the same way.
    GiveUp,
    /// To another node, at once and outside the retry budget.
    Move,
    /// To another node, after the usual backoff.
    Retry,
    /// After a longer pause, since no node would answer otherwise now.
    Wait,
}

impl Verdict {
    pub(crate) const ANSWERED: Self = Self::new(Blame::Nobody, true, Next::Accept);
    /// A server error.
    pub(crate) const FAILED: Self = Self::new(Blame::Node, true, Next::Retry);
    /// The node is overloaded, and refused the request unread.
    pub(crate) const SHED: Self = Self::new(Blame::Node, false, Next::Retry);
    /// A quota is used up.
    pub(crate) const THROTTLED: Self = Self::new(Blame::Nobody, false, Next::Wait);

    pub(crate) const fn new(blame: Blame, may_have_run: bool, next: Next) -> Self {
        Self { blame, may_have_run, next }
    }

    pub(crate) fn by_status(head: &Parts) -> Self {
        match head.status {
            StatusCode::TOO_MANY_REQUESTS => Self::THROTTLED,
            // Every node would say the same.
            StatusCode::NOT_IMPLEMENTED | StatusCode::HTTP_VERSION_NOT_SUPPORTED => Self::ANSWERED,
            status if status.is_server_error() => Self::FAILED,
            _ => Self::ANSWERED,
        }
    }
}

/// Gives a verdict at a body's end, which replaces the head's. It borrows nothing, since a
/// streamed body outlives its request.
pub(crate) type TrailerClassifier = fn(&HeaderMap) -> Option<Verdict>;

/// One request's view of its protocol.
pub(crate) trait Classifier: Sync {
    /// Whether the request changes nothing. Asked of every request, so it must be cheap.
    fn is_read(&self) -> bool;

    /// Whether a write leaves the same state if it runs twice. Asked only after a failure.
    fn is_idempotent(&self) -> bool;

    fn class(&self) -> Class {
        if self.is_read() { Class::Read } else { Class::Write }
    }

    /// What spans and metrics call the request.
    fn operation<'a>(&self, head: &'a http::request::Parts) -> &'a str {
        method_name(&head.method)
    }

    /// OpenTelemetry's name for the protocol, unless it is plain HTTP.
    fn rpc_system(&self) -> Option<&'static str> {
        None
    }

    /// `body` may be incomplete if the response is streamed.
    fn classify(&self, head: &Parts, _body: &[u8]) -> Verdict {
        Verdict::by_status(head)
    }

    /// Whether the answer is no, whoever is at fault. A redirect counts as one.
    fn is_error(&self, head: &Parts) -> bool {
        head.status >= StatusCode::MULTIPLE_CHOICES && head.status != StatusCode::NOT_MODIFIED
    }

    fn trailer_classifier(&self) -> TrailerClassifier {
        |_| None
    }

    /// Whether a streamed response is held back for its trailers, if its request may be replayed.
    fn awaits_trailers(&self) -> bool {
        false
    }

    /// Whether the start of a body is of use to the caller, so that it is held back no longer.
    fn is_usable(&self, _body: &[u8]) -> bool {
        true
    }

    /// Whether the response may stay open and silent for as long as its reader likes.
    fn is_open_ended(&self, head: &Parts) -> bool {
        let kind = head.headers.get(CONTENT_TYPE);
        kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
    }

    /// The pause that a failed reply asks for, other than by `Retry-After`.
    fn pushback(&self, _head: &Parts) -> Option<Duration> {
        None
    }

    /// A failed reply in a few words, for errors and logs.
    fn describe(&self, head: &Parts, _body: &[u8]) -> String {
        head.status.to_string()
    }
}

/// A method that is not standard has no name of its own, since callers can make up any number.
pub(crate) fn method_name(method: &Method) -> &str {
    let is_standard = method.is_idempotent() || matches!(*method, Method::POST | Method::PATCH);
    if is_standard { method.as_str() } else { "_OTHER" }
}

/// Plain HTTP goes by the method.
pub(crate) enum ByMethod {
    Safe,
    Idempotent,
    Other,
}

impl ByMethod {
    pub(crate) fn of(method: &Method) -> &'static Self {
        match method {
            _ if method.is_safe() => &Self::Safe,
            _ if method.is_idempotent() => &Self::Idempotent,
            _ => &Self::Other,
        }
    }
}

impl Classifier for ByMethod {
    fn is_read(&self) -> bool {
        matches!(self, Self::Safe)
    }

    fn is_idempotent(&self) -> bool {
        !matches!(self, Self::Other)
    }
}
