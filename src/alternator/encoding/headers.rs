//! Which headers Alternator reads, and which ones a signature protects.

use http::HeaderMap;
use http::header::AUTHORIZATION;

/// Whether Alternator, or its HTTP server, does anything with a header. Names are in lower case.
pub(crate) fn is_read_by_alternator(name: &str) -> bool {
    matches!(
        name,
        "host"
            | "x-amz-target"
            | "x-amz-date"
            | "authorization"
            | "content-length"
            | "content-encoding"
            | "accept-encoding"
            | "user-agent"
    )
}

/// The list of signed headers in a request's `Authorization`.
pub(super) struct Signed(String);

impl Signed {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let list = headers.get(AUTHORIZATION).and_then(|value| {
            let (_, rest) = value.to_str().ok()?.split_once("SignedHeaders=")?;
            rest.split([',', ' ']).next()
        });
        Self(list.unwrap_or_default().to_owned())
    }

    pub(super) fn covers(&self, name: &str) -> bool {
        self.0.split(';').any(|signed| signed.eq_ignore_ascii_case(name))
    }
}
