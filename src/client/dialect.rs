//! What a protocol on top of HTTP knows about its requests and replies.

use http::header::RETRY_AFTER;
use http::response::Parts;
use http::{Method, StatusCode};

/// What a reply means for the request and for the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The node did its job, even if the answer is no.
    Answered,
    /// A server error. The request may have run.
    Failed,
    /// The node is overloaded and ran nothing. Its connection is not used again.
    Shed,
    /// A quota is used up and nothing ran. No node is at fault, and none would answer otherwise.
    Throttled,
}

/// One request's view of its protocol.
pub(crate) trait Dialect: Sync {
    /// Whether the request changes nothing. Asked of every request, so it must be cheap.
    fn is_read(&self) -> bool;

    /// Whether a write leaves the same state if it runs twice. Asked only after a failure.
    fn is_idempotent(&self) -> bool;

    /// `body` may be incomplete if the response is streamed.
    fn judge(&self, head: &Parts, _body: &[u8]) -> Verdict {
        Verdict::by_status(head)
    }

    /// A failed reply in a few words, for errors and logs.
    fn describe(&self, head: &Parts, _body: &[u8]) -> String {
        head.status.to_string()
    }
}

impl Verdict {
    pub(crate) fn by_status(head: &Parts) -> Self {
        match head.status {
            StatusCode::TOO_MANY_REQUESTS => Self::Throttled,
            StatusCode::SERVICE_UNAVAILABLE if head.headers.contains_key(RETRY_AFTER) => {
                Self::Throttled
            }
            // Every node would say the same.
            StatusCode::NOT_IMPLEMENTED | StatusCode::HTTP_VERSION_NOT_SUPPORTED => Self::Answered,
            status if status.is_server_error() => Self::Failed,
            _ => Self::Answered,
        }
    }
}

/// Plain HTTP goes by the method.
pub(super) enum ByMethod {
    Safe,
    Idempotent,
    Other,
}

impl ByMethod {
    pub(super) fn of(method: &Method) -> &'static Self {
        match method {
            _ if method.is_safe() => &Self::Safe,
            _ if method.is_idempotent() => &Self::Idempotent,
            _ => &Self::Other,
        }
    }
}

impl Dialect for ByMethod {
    fn is_read(&self) -> bool {
        matches!(self, Self::Safe)
    }

    fn is_idempotent(&self) -> bool {
        !matches!(self, Self::Other)
    }
}
