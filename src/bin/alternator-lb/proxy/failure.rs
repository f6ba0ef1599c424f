//! The proxy's own errors, in DynamoDB's terms.

use alternator_lb::{Error, ErrorKind};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::json;

/// The status of a write that may have been applied. AWS clients resend a request after any 5xx.
pub const DO_NOT_RESEND: StatusCode = StatusCode::BAD_REQUEST;

pub fn failure(status: StatusCode, name: &str, message: &str) -> Response<Bytes> {
    let body =
        json!({"__type": format!("com.amazonaws.dynamodb.v20120810#{name}"), "message": message});
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/x-amz-json-1.0"));
    response
}

pub fn of_error(error: &Error, outcome_is_unknown: bool) -> Response<Bytes> {
    let (status, name) = match error.kind() {
        _ if outcome_is_unknown => (DO_NOT_RESEND, "InternalServerError"),
        ErrorKind::InvalidRequest => (StatusCode::BAD_REQUEST, "ValidationException"),
        ErrorKind::Overloaded => (StatusCode::BAD_REQUEST, "RequestLimitExceeded"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "ServiceUnavailable"),
    };
    failure(status, name, &error.to_string())
}

pub fn is_dynamodb_error(body: &[u8]) -> bool {
    serde_json::from_slice::<serde_json::Value>(body).is_ok_and(|error| error["__type"].is_string())
}
