//! One request's way through the proxy.

use std::convert::Infallible;

use alternator_lb::{Alternator, Delivery, Error, ErrorKind};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, EXPECT, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde_json::{Value, json};

/// Alternator's own limit.
pub const MAX_REQUEST_BYTES: usize = 16 << 20;
/// The status of a write that may have been applied. AWS clients resend a request after any 5xx,
/// which could apply it twice.
const DO_NOT_RESEND: StatusCode = StatusCode::BAD_REQUEST;

#[derive(Clone)]
pub struct Relay {
    pub cluster: Alternator,
    pub has_own_key: bool,
}

/// An error in DynamoDB's terms.
struct Failure {
    status: StatusCode,
    name: &'static str,
    message: String,
}

impl Relay {
    pub async fn answer(
        self,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let response = self.forward(request).await;
        Ok(response.unwrap_or_else(Failure::into_response).map(Full::new))
    }

    async fn forward(&self, request: Request<Incoming>) -> Result<Response<Bytes>, Failure> {
        let (mut head, body) = request.into_parts();
        let body = read(body).await?;
        // The balancer would sign it, and so lend the proxy's rights to anyone who can connect.
        if self.has_own_key && !head.headers.contains_key(AUTHORIZATION) {
            return Err(Failure {
                status: StatusCode::BAD_REQUEST,
                name: "MissingAuthenticationTokenException",
                message: "this proxy forwards only signed requests".to_owned(),
            });
        }
        remove_hop_by_hop(&mut head.headers);
        let mut response = self.cluster.send(Request::from_parts(head, body)).await?;
        remove_hop_by_hop(response.headers_mut());

        let delivery = response.extensions().get::<Delivery>();
        let status = match delivery {
            Some(delivery) if delivery.outcome_is_unknown() => DO_NOT_RESEND,
            _ => response.status(),
        };
        if response.status().is_server_error() && !is_dynamodb_error(response.body()) {
            return Err(Failure {
                status,
                name: "InternalServerError",
                message: format!("the node answered {}", response.status()),
            });
        }
        *response.status_mut() = status;
        Ok(response)
    }
}

async fn read(body: Incoming) -> Result<Bytes, Failure> {
    let body = Limited::new(body, MAX_REQUEST_BYTES).collect().await;
    body.map(|body| body.to_bytes()).map_err(|error| Failure {
        status: if error.is::<LengthLimitError>() {
            StatusCode::PAYLOAD_TOO_LARGE
        } else {
            StatusCode::BAD_REQUEST
        },
        name: "ValidationException",
        message: format!("cannot read a request of at most {MAX_REQUEST_BYTES} bytes: {error}"),
    })
}

/// These describe one connection, and AWS clients do not sign them.
fn remove_hop_by_hop(headers: &mut HeaderMap) {
    for name in [CONNECTION, EXPECT, TRANSFER_ENCODING] {
        headers.remove(name);
    }
}

fn is_dynamodb_error(body: &[u8]) -> bool {
    serde_json::from_slice::<Value>(body).is_ok_and(|error| error["__type"].is_string())
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (status, name) = match error.kind() {
            _ if !error.is_safe_to_resend() => (DO_NOT_RESEND, "InternalServerError"),
            ErrorKind::InvalidRequest => (StatusCode::BAD_REQUEST, "ValidationException"),
            ErrorKind::Overloaded => (StatusCode::BAD_REQUEST, "RequestLimitExceeded"),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "ServiceUnavailable"),
        };
        Self { status, name, message: error.to_string() }
    }
}

impl Failure {
    fn into_response(self) -> Response<Bytes> {
        let name = format!("com.amazonaws.dynamodb.v20120810#{}", self.name);
        let body = json!({"__type": name, "message": self.message});
        let mut response = Response::new(body.to_string().into());
        *response.status_mut() = self.status;
        let json = HeaderValue::from_static("application/x-amz-json-1.0");
        response.headers_mut().insert(CONTENT_TYPE, json);
        response
    }
}
