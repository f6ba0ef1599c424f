//! What DynamoDB's requests and replies mean for retries and for a node's health.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderValue, Method, Request, StatusCode};

use super::wire::{Operation, Refusal, RefusalKind, TARGET, is_idempotent, known_name, target_of};
use crate::balance::Class;
use crate::call::{Blame, Classifier, Next, RequestOptions, Verdict};
use crate::client::{BufferedRequest, HttpJob, HttpReply};
use crate::error::{Error, ErrorKind, ServiceError};

const JSON: HeaderValue = HeaderValue::from_static("application/x-amz-json-1.0");

/// How much is quoted of a reply that is not DynamoDB's.
const QUOTED_BYTES: usize = 200;

/// In a request's extensions, its body as it was before compression.
#[derive(Clone)]
pub(super) struct PlainBody(pub(super) Bytes);

/// One request, as its retries and its routing see it.
pub(super) struct DynamoRequest {
    pub(super) operation: Operation,
    /// Not compressed.
    pub(super) body: Bytes,
    /// Whether it calls the API, unlike `GET /localnodes`, so that its reply is DynamoDB's JSON.
    is_api_call: bool,
    was_throttled: AtomicBool,
}

impl DynamoRequest {
    pub(super) fn new(operation: &str, body: Vec<u8>) -> Self {
        Self::of(Operation::named(operation.as_bytes()), body.into(), true)
    }

    pub(super) fn of_request(request: &Request<Bytes>) -> Self {
        let operation = match Operation::of(request.headers()) {
            // Such as `GET /localnodes`.
            Operation::Other if request.method().is_safe() => Operation::OtherRead,
            operation => operation,
        };
        let plain = request.extensions().get().map(|PlainBody(body)| body.clone());
        #[cfg(feature = "compression")]
        let plain = plain.or_else(|| super::encoding::expand_request(request));
        let body = plain.unwrap_or_else(|| request.body().clone());
        Self::of(operation, body, request.method() == Method::POST && request.uri().path() == "/")
    }

    fn of(operation: Operation, body: Bytes, is_api_call: bool) -> Self {
        Self { operation, body, is_api_call, was_throttled: AtomicBool::new(false) }
    }

    /// The job that asks for the operation called `name`.
    pub(super) fn job(&self, name: &str, options: RequestOptions) -> Result<HttpJob<'_>, Error> {
        let invalid = || {
            Error::new(
                ErrorKind::InvalidRequest,
                format!("{name:?} is not an operation's name, such as \"GetItem\""),
            )
        };
        let mut request = Request::new(self.body.clone());
        *request.method_mut() = Method::POST;
        let headers = request.headers_mut();
        headers.insert(TARGET, target_of(name).ok_or_else(invalid)?);
        headers.insert(CONTENT_TYPE, JSON);
        Ok(HttpJob::new(BufferedRequest::new(request), options, self))
    }

    /// Whether any attempt has met a limit on load.
    pub(super) fn was_throttled(&self) -> bool {
        self.was_throttled.load(Relaxed)
    }
}

impl Classifier for DynamoRequest {
    fn is_read(&self) -> bool {
        self.operation.is_read()
    }

    fn is_idempotent(&self) -> bool {
        is_idempotent(self.operation, &self.body)
    }

    fn class(&self) -> Class {
        self.operation.class()
    }

    fn operation<'a>(&self, head: &'a http::request::Parts) -> &'a str {
        known_name(&head.headers).unwrap_or("other")
    }

    fn rpc_system(&self) -> Option<&'static str> {
        Some("aws-api")
    }

    fn classify(&self, head: &Parts, body: &[u8]) -> Verdict {
        // Such a reply comes from something else at the node's address, such as a proxy.
        let foreign = || {
            if !self.is_api_call || head.headers.contains_key(CONTENT_ENCODING) {
                Verdict::ANSWERED
            } else if head.status.is_success() || self.is_idempotent() {
                Verdict::FAILED
            } else {
                // The caller is owed the refusal itself, and not an unknown outcome.
                Verdict::new(Blame::Node, false, Next::GiveUp)
            }
        };
        if head.status.is_success() {
            // Alternator answers some operations with no body.
            let is_json = body.trim_ascii_start().first().is_none_or(|&first| first == b'{');
            return if is_json { Verdict::ANSWERED } else { foreign() };
        }
        let refusal = Refusal::read(body);
        let verdict = match refusal.as_ref().map(Refusal::kind) {
            // Whatever a server error calls itself, the request may have run.
            _ if head.status == StatusCode::INTERNAL_SERVER_ERROR => Verdict::FAILED,
            Some(RefusalKind::Shed) => Verdict::SHED,
            Some(RefusalKind::Throttled) => Verdict::THROTTLED,
            // The HTTP server refuses a body that is too large before Alternator sees it.
            None if head.status != StatusCode::PAYLOAD_TOO_LARGE
                && Verdict::by_status(head) == Verdict::ANSWERED =>
            {
                foreign()
            }
            _ => Verdict::by_status(head),
        };
        if verdict == Verdict::THROTTLED || refusal.is_some_and(|refusal| refusal.is_about_load()) {
            self.was_throttled.store(true, Relaxed);
        }
        verdict
    }

    /// This is logged, so it leaves out the server's message, which may quote a key.
    fn describe(&self, head: &Parts, body: &[u8]) -> String {
        match Refusal::read(body) {
            Some(refusal) => {
                format!("{} {:.64}", head.status.as_u16(), refusal.name.escape_debug().to_string())
            }
            None => head.status.to_string(),
        }
    }
}

/// The error that a reply amounts to, unless it is a success.
pub(super) fn refusal_in(reply: &HttpReply) -> Option<Error> {
    if reply.head.status.is_success() {
        return None;
    }
    let Refusal { name, message } = Refusal::read(&reply.body).unwrap_or_else(|| {
        let start = &reply.body[..reply.body.len().min(QUOTED_BYTES)];
        Refusal {
            name: String::new(),
            message: String::from_utf8_lossy(start).escape_debug().to_string(),
        }
    });
    Some(reply.delivery.clone().into_error(ServiceError::new(
        reply.head.status,
        name,
        message,
        reply.body.clone(),
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(status: u16, name: &str) -> (Parts, Vec<u8>) {
        let (head, ()) = http::Response::builder().status(status).body(()).unwrap().into_parts();
        (head, format!(r#"{{"__type": "a#{name}", "message": "key 42"}}"#).into())
    }

    #[test]
    fn only_a_refusal_for_load_is_known_not_to_have_run() {
        for (status, name, expected) in [
            (200, "RequestLimitExceeded", Verdict::ANSWERED),
            (400, "ConditionalCheckFailedException", Verdict::ANSWERED),
            (400, "LimitExceededException", Verdict::ANSWERED),
            (400, "RequestLimitExceeded", Verdict::SHED),
            (400, "ProvisionedThroughputExceededException", Verdict::THROTTLED),
            (429, "", Verdict::THROTTLED),
            (500, "InternalServerError", Verdict::FAILED),
            (500, "ThrottlingException", Verdict::FAILED),
        ] {
            let (head, body) = reply(status, name);
            assert_eq!(
                DynamoRequest::new("PutItem", Vec::new()).classify(&head, &body),
                expected,
                "{status} {name}"
            );
        }
    }

    #[test]
    fn a_reply_that_is_not_dynamodbs_is_the_nodes_failure() {
        let page = "<html>Welcome</html>";
        for (status, body, expected) in [
            (200, page, Verdict::FAILED),
            (301, "", Verdict::FAILED),
            (403, page, Verdict::FAILED),
            (404, r#"{"detail": "Not Found"}"#, Verdict::FAILED),
            (200, "", Verdict::ANSWERED),
            (413, page, Verdict::ANSWERED),
            (429, page, Verdict::THROTTLED),
        ] {
            let (head, call) = (reply(status, "").0, DynamoRequest::new("GetItem", Vec::new()));
            assert_eq!(call.classify(&head, body.as_bytes()), expected, "{status} {body}");
            let other = DynamoRequest::of_request(&Request::default());
            assert_ne!(other.classify(&head, body.as_bytes()), Verdict::FAILED);
        }
        let refused =
            DynamoRequest::new("DeleteTable", Vec::new()).classify(&reply(403, "").0, b"");
        assert_eq!(refused, Verdict::new(Blame::Node, false, Next::GiveUp));
    }

    #[test]
    fn what_is_logged_has_the_type_as_text_and_not_the_message() {
        let (head, body) = reply(500, r"Internal\nError");
        assert_eq!(
            DynamoRequest::new("PutItem", Vec::new()).describe(&head, &body),
            r"500 Internal\nError"
        );
    }
}
