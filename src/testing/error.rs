//! Errors in Alternator's shape, and errors of configuration.

use std::fmt::Display;
use std::io;

use http::StatusCode;
use serde_json::{Value, json};

pub(super) type ApiResult<T = Value> = Result<T, ApiError>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{kind}: {message}")]
pub(super) struct ApiError {
    pub status: StatusCode,
    kind: &'static str,
    message: String,
}

impl ApiError {
    pub fn new(kind: &'static str, message: impl Display) -> Self {
        Self { status: StatusCode::BAD_REQUEST, kind, message: message.to_string() }
    }

    pub fn validation(message: impl Display) -> Self {
        Self::new("ValidationException", message)
    }

    pub fn unsupported(what: impl Display) -> Self {
        Self::validation(format!("the test cluster does not support {what}"))
    }

    pub fn not_found(what: impl Display) -> Self {
        let message = format!("Requested resource not found: {what} not found");
        Self::new("ResourceNotFoundException", message)
    }

    pub fn internal(message: impl Display) -> Self {
        let status = StatusCode::INTERNAL_SERVER_ERROR;
        Self { status, ..Self::new("InternalServerError", message) }
    }

    pub fn too_large() -> Self {
        let status = StatusCode::PAYLOAD_TOO_LARGE;
        Self { status, ..Self::new("PayloadTooLarge", "the request body exceeds 16 MiB") }
    }

    pub fn body(&self) -> Value {
        json!({
            "__type": format!("com.amazonaws.dynamodb.v20120810#{}", self.kind),
            "message": self.message,
        })
    }
}

pub(super) fn invalid_input(message: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.to_string())
}
