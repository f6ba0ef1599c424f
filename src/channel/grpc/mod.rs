//! gRPC's conventions on top of HTTP/2. Messages stay opaque.

pub(super) mod status;
pub(super) mod timeout;

use http::HeaderMap;
use http::header::CONTENT_TYPE;

pub(super) const MEDIA_TYPE: &str = "application/grpc";

/// gRPC-Web is not: its status is in the body, and it may run on HTTP/1.1.
pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).map_or(&[][..], |kind| kind.as_bytes());
    kind.split_at_checked(MEDIA_TYPE.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(MEDIA_TYPE.as_bytes())
            && matches!(rest.first(), None | Some(b'+' | b';'))
    })
}

/// Whether `body` begins with a whole message: a flag, a length, and that many bytes.
pub(super) fn has_whole_message(body: &[u8]) -> bool {
    body.split_first_chunk().is_some_and(|(&[_, length @ ..], message): (&[u8; 5], _)| {
        message.len() >= u32::from_be_bytes(length) as usize
    })
}
