//! The two messages of `grpc.health.v1.Health/Check`, which are too small to need a protobuf crate.

use bytes::{BufMut, Bytes};
use http::Request;
use http::header::{CONTENT_TYPE, TE};

/// An uncompressed message of two bytes, whose first field is 1.
const SERVING: [u8; 7] = [0, 0, 0, 0, 2, 0x08, 1];
const UNIMPLEMENTED: &str = "12";

pub(super) fn request(service: &str) -> Request<Bytes> {
    let (mut message, mut length) = (vec![0x0a], service.len());
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.as_bytes());

    let mut body = vec![0];
    body.put_u32(message.len() as u32);
    body.extend(message);
    let request = Request::post("/grpc.health.v1.Health/Check").version(http::Version::HTTP_2);
    let request = request.header(CONTENT_TYPE, "application/grpc").header(TE, "trailers");
    request.body(body.into()).expect("the head is constant")
}

/// A server with no health service passes, as it does for gRPC's own clients.
pub(super) fn passes(body: &[u8], trailers: &http::HeaderMap) -> bool {
    let status = trailers.get("grpc-status");
    status.is_some_and(|status| status == UNIMPLEMENTED || (status == "0" && body == SERVING))
}
