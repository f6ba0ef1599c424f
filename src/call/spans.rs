//! The spans of a call and of its attempts, with the fields of OpenTelemetry's conventions.
//!
//! They are never entered, so a call that nobody listens to pays only for asking.

use http::StatusCode;
use tracing::field::Empty;
use tracing::{Span, debug_span};

use super::job::{Job, RequestSource};
use crate::endpoint::Endpoint;

#[inline]
pub(super) fn of_call<R: RequestSource>(job: &Job<'_, R>) -> Span {
    debug_span!(
        target: "alternator_lb::call",
        "call",
        otel.name = job.operation(),
        otel.kind = "internal",
        otel.status_code = Empty,
        rpc.system = job.classifier.rpc_system(),
        rpc.method = job.classifier.rpc_system().map(|_| job.operation()),
        http.response.status_code = Empty,
        "error.type" = Empty,
    )
}

/// `earlier` is how many attempts the call has begun before this one.
#[inline]
pub(super) fn of_attempt<R: RequestSource>(
    call: &Span,
    job: &Job<'_, R>,
    node: &Endpoint,
    earlier: u32,
) -> Span {
    if call.is_none() {
        return Span::none();
    }
    let method = job.request.head().map(|head| super::classifier::method_name(&head.method));
    debug_span!(
        target: "alternator_lb::call",
        parent: call,
        "attempt",
        otel.name = method,
        otel.kind = "client",
        otel.status_code = Empty,
        http.request.method = method,
        http.request.resend_count = (earlier > 0).then_some(earlier),
        http.response.status_code = Empty,
        server.address = node.host(),
        server.port = node.port(),
        "error.type" = Empty,
    )
}

/// `error` is the kind of failure, unless the span ended well.
#[cold]
pub(super) fn record_end(span: &Span, status: Option<StatusCode>, error: Option<&str>) {
    span.record("http.response.status_code", status.map(|status| status.as_u16()));
    span.record("error.type", error);
    span.record("otel.status_code", error.map(|_| "ERROR"));
}
