//! As much HTTP as the nodes need.

use std::io::Write;

use httparse::{EMPTY_HEADER, Header, Status};
use memchr::memmem;

use crate::trace::Fate;

/// Comes before a call's number in a plain HTTP path.
pub const CALL_PATH: &str = "/calls/";
/// Comes before a call's number in a DynamoDB body.
pub const CALL_ATTRIBUTE: &str = r#""call":{"N":""#;

const SERVER_ERROR: &str =
    r#"{"__type":"com.amazonaws.dynamodb.v20120810#InternalServerError","message":"timed out"}"#;
const SHED: &str = concat!(
    r#"{"__type":"com.amazonaws.dynamodb.v20120810#RequestLimitExceeded","#,
    r#""message":"too many in-flight requests"}"#
);

pub(super) enum Request {
    Probe,
    /// With its query string.
    Poll(String),
    Call(usize),
}

/// The request that `bytes` begins, and its whole length, once enough of it is there to tell.
pub(super) fn parse_request(bytes: &[u8]) -> Option<(Request, usize)> {
    let mut headers = [EMPTY_HEADER; 16];
    let mut head = httparse::Request::new(&mut headers);
    let Status::Complete(head_length) = head.parse(bytes).expect("clients send valid HTTP") else {
        return None;
    };
    let path = head.path?;
    let request = if let Some(number) = path.strip_prefix(CALL_PATH) {
        Request::Call(leading_number(number.as_bytes()))
    } else if let Some(query) = path.strip_prefix("/localnodes") {
        Request::Poll(query.trim_start_matches('?').to_owned())
    } else if head.method == Some("POST") {
        let body = &bytes[head_length..];
        let start = memmem::find(body, CALL_ATTRIBUTE.as_bytes())? + CALL_ATTRIBUTE.len();
        Request::Call(leading_number(&body[start..]))
    } else {
        Request::Probe
    };
    Some((request, head_length + content_length(head.headers)))
}

/// The status of the response in `bytes`, once all of it is there.
pub fn parse_response(bytes: &[u8]) -> Option<u16> {
    let mut headers = [EMPTY_HEADER; 4];
    let mut head = httparse::Response::new(&mut headers);
    let Status::Complete(head_length) = head.parse(bytes).expect("nodes send valid HTTP") else {
        return None;
    };
    head.code.filter(|_| bytes.len() >= head_length + content_length(head.headers))
}

fn content_length(headers: &[Header<'_>]) -> usize {
    let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    header.map_or(0, |header| leading_number(header.value))
}

pub(super) fn leading_number(text: &[u8]) -> usize {
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
}

pub(super) fn ok(body: &[u8]) -> Vec<u8> {
    response("200 OK", body)
}

/// What a node sends for an attempt. A good reply is an empty JSON object, padded to `length`.
pub(super) fn reply(fate: Fate, length: usize) -> Option<Vec<u8>> {
    Some(match fate {
        Fate::Lost => return None,
        Fate::ServerError => response("500 Internal Server Error", SERVER_ERROR.as_bytes()),
        Fate::Busy => response("503 Service Unavailable\r\nretry-after: 1", b""),
        Fate::Shed => response("400 Bad Request", SHED.as_bytes()),
        Fate::Served | Fate::Stalled => {
            let mut body = vec![b' '; length];
            (body[0], body[length - 1]) = (b'{', b'}');
            let mut bytes = ok(&body);
            if fate == Fate::Stalled {
                bytes.truncate(bytes.len() - length / 2);
            }
            bytes
        }
    })
}

fn response(status: &str, body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(80 + body.len());
    write!(bytes, "HTTP/1.1 {status}\r\ncontent-length: {}\r\n\r\n", body.len()).unwrap();
    bytes.extend_from_slice(body);
    bytes
}
