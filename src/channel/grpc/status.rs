//! What a `grpc-status` says of its node, and the status for an error of our own.

use std::fmt::Write;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};

use crate::call::{Blame, Next, Verdict};
use crate::error::{Error, ErrorKind, LONGEST_PERIOD};

const STATUS: &str = "grpc-status";
const MESSAGE: &str = "grpc-message";
const PUSHBACK: &str = "grpc-retry-pushback-ms";
const MAY_HAVE_RUN: &str = "lb-may-have-run";
/// Peers commonly allow 8 KiB of trailers, and encoding can triple a message.
const MAX_MESSAGE_BYTES: usize = 2048;

const CANCELLED: u32 = 1;
const UNKNOWN: u32 = 2;
const DEADLINE_EXCEEDED: u32 = 4;
const RESOURCE_EXHAUSTED: u32 = 8;
const INTERNAL: u32 = 13;
const UNAVAILABLE: u32 = 14;
const DATA_LOSS: u32 = 15;

pub(in crate::channel) fn code(headers: &HeaderMap) -> Option<u32> {
    let value = headers.get(STATUS)?;
    Some(value.to_str().ok().and_then(|text| text.parse().ok()).unwrap_or(UNKNOWN))
}

pub(in crate::channel) fn pushback(headers: &HeaderMap) -> Option<Duration> {
    let millis = headers.get(PUSHBACK)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_millis(millis).min(LONGEST_PERIOD))
}

/// No status shows that a call never ran: etcd says UNAVAILABLE of a write that may yet commit.
pub(in crate::channel) fn verdict(headers: &HeaderMap) -> Option<Verdict> {
    // A pushback that is negative or malformed means "do not retry".
    let asked = || {
        let next = if pushback(headers).is_some() { Next::Wait } else { Next::GiveUp };
        headers.contains_key(PUSHBACK).then_some(next)
    };
    let (blame, next) = match code(headers)? {
        UNAVAILABLE => (Blame::Node, asked().unwrap_or(Next::Retry)),
        UNKNOWN | DEADLINE_EXCEEDED | INTERNAL | DATA_LOSS => (Blame::Node, Next::GiveUp),
        RESOURCE_EXHAUSTED => (Blame::Nobody, asked().unwrap_or(Next::Accept)),
        _ => (Blame::Nobody, Next::Accept),
    };
    Some(Verdict::new(blame, true, next))
}

/// A server whose copy of the deadline passes may say only that the call was cancelled.
pub(in crate::channel) fn note_deadline_passed(headers: &mut HeaderMap) {
    if code(headers) == Some(CANCELLED)
        && let Some(status) = headers.get_mut(STATUS)
    {
        *status = DEADLINE_EXCEEDED.into();
    }
}

/// The trailers that stand for `error`.
pub(in crate::channel) fn of_error(error: &Error) -> HeaderMap {
    let code = match error.kind() {
        ErrorKind::Timeout => DEADLINE_EXCEEDED,
        ErrorKind::Overloaded => RESOURCE_EXHAUSTED,
        ErrorKind::Interrupted => code_of_reset(error).unwrap_or(UNAVAILABLE),
        ErrorKind::Unreachable | ErrorKind::Discovery | ErrorKind::Closed => UNAVAILABLE,
        _ => INTERNAL,
    };
    let mut trailers = trailers(code, &error.to_string());
    let may_have_run = if error.may_have_run() { "true" } else { "false" };
    trailers.insert(MAY_HAVE_RUN, HeaderValue::from_static(may_have_run));
    if let Some(wait) = error.retry_after() {
        trailers.insert(PUSHBACK, (wait.as_millis() as u64).into());
    }
    trailers
}

/// The trailers for a response that ended without a status.
pub(in crate::channel) fn missing() -> HeaderMap {
    trailers(INTERNAL, "the server ended the call without a grpc-status")
}

fn trailers(code: u32, message: &str) -> HeaderMap {
    let mut encoded = String::new();
    for byte in message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].bytes() {
        match byte {
            b' '..=b'~' if byte != b'%' => encoded.push(byte.into()),
            _ => _ = write!(encoded, "%{byte:02X}"),
        }
    }
    let mut trailers = HeaderMap::new();
    trailers.insert(STATUS, code.into());
    trailers.insert(MESSAGE, encoded.try_into().expect("it is printable ASCII"));
    trailers
}

/// The status that gRPC's specification gives to a stream which the server has reset.
#[cfg(feature = "http2")]
fn code_of_reset(error: &Error) -> Option<u32> {
    const PERMISSION_DENIED: u32 = 7;
    let mut causes = crate::transport::causes(error.attempts().last()?.source()?);
    let reset = causes.find_map(|cause| cause.downcast_ref::<h2::Error>())?;
    Some(match reset.reason().filter(|_| reset.is_reset())? {
        h2::Reason::REFUSED_STREAM => UNAVAILABLE,
        h2::Reason::CANCEL => CANCELLED,
        h2::Reason::ENHANCE_YOUR_CALM => RESOURCE_EXHAUSTED,
        h2::Reason::INADEQUATE_SECURITY => PERMISSION_DENIED,
        _ => INTERNAL,
    })
}

#[cfg(not(feature = "http2"))]
fn code_of_reset(_: &Error) -> Option<u32> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_stays_one_header_whatever_it_holds() {
        let written = trailers(INTERNAL, "100% é\r\nx-injected: 1");
        assert_eq!(written[MESSAGE], "100%25 %C3%A9%0D%0Ax-injected: 1");
        assert!(trailers(INTERNAL, &"€".repeat(10_000))[MESSAGE].len() <= 3 * MAX_MESSAGE_BYTES);
    }
}
