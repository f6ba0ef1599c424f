//! One HTTP or gRPC request's way through the proxy.

use alternator_lb::{Channel, ChannelBody, ErrorKind, RequestOptions};
use bytes::Bytes;
use http::header::{COOKIE, HOST, TE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use http_body_util::{Either, Full};
use hyper::body::Incoming;

use super::headers::remove_hop_by_hop;

#[derive(Clone)]
pub struct Relay {
    pub channel: Channel,
    /// Which part of the path is the key, counting from 1.
    pub key_segment: Option<usize>,
    /// Whether the `host` setting takes the place of the name by which the caller knows the proxy.
    pub replaces_host: bool,
}

impl Relay {
    pub async fn answer(
        self,
        request: Request<Incoming>,
    ) -> Response<Either<ChannelBody, Full<Bytes>>> {
        let (mut head, body) = request.into_parts();
        // gRPC servers insist on this one.
        let takes_trailers = head.headers.get(TE).is_some_and(|it| it == "trailers");
        remove_hop_by_hop(&mut head.headers);
        if takes_trailers && head.version == Version::HTTP_2 {
            head.headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        if head.version == Version::HTTP_2 {
            join_cookies(&mut head.headers);
        }
        if self.replaces_host {
            head.headers.remove(HOST);
            head.uri = head.uri.path_and_query().cloned().map(Into::into).unwrap_or_default();
        }
        if let Some(key) =
            self.key_segment.and_then(|number| head.uri.path().split('/').nth(number))
        {
            head.extensions.insert(RequestOptions::new().key(key));
        }
        match self.channel.send(Request::from_parts(head, body)).await {
            Ok(mut response) => {
                remove_hop_by_hop(response.headers_mut());
                // The caller's connection may outlive a node's that was HTTP/1.0.
                *response.version_mut() = Version::default();
                response.map(Either::Left)
            }
            Err(error) => {
                let mut response = Response::new(Either::Right(format!("{error}\n").into()));
                *response.status_mut() = match error.kind() {
                    ErrorKind::InvalidRequest => StatusCode::BAD_REQUEST,
                    ErrorKind::Timeout => StatusCode::GATEWAY_TIMEOUT,
                    _ if error.may_have_run() => StatusCode::BAD_GATEWAY,
                    _ => StatusCode::SERVICE_UNAVAILABLE,
                };
                response
            }
        }
    }
}

/// HTTP/2 may split `Cookie` into several headers, and HTTP/1.1 allows only one.
fn join_cookies(headers: &mut HeaderMap) {
    let parts: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if parts.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&parts.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}
