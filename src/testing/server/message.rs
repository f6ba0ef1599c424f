//! What the routes have in common: the limit on a request, and the forms of an answer.

use bytes::Bytes;

/// The largest request body, before and after decompression.
pub(super) const MAX_BODY: usize = 16 << 20;

pub(super) type Response = http::Response<Bytes>;

/// What a node does about a request.
pub(super) enum Action {
    Reply(Response),
    /// Reply, then close the connection without having announced it.
    ReplyAndClose(Response),
    Disconnect,
}

pub(super) fn response(content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    let content_type = http::HeaderValue::from_static(content_type);
    response.headers_mut().insert(http::header::CONTENT_TYPE, content_type);
    response
}
