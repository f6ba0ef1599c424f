//! Sending fewer bytes: compression, trimmed headers and the User-Agent.
//!
//! A header that a signature covers is never changed, and neither is a signed body.

#[cfg(feature = "compression")]
mod compression;
mod headers;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderValue};

#[cfg(feature = "compression")]
pub use compression::Compression;
#[cfg(feature = "compression")]
pub(super) use compression::{expand, expand_request};
use headers::Signed;
pub(super) use headers::is_read_by_alternator;

use crate::error::Error;

const OUR_USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("alternator-lb/", env!("CARGO_PKG_VERSION")));

#[derive(Clone, Debug, Default)]
pub(crate) struct EncodingSettings {
    #[cfg(feature = "compression")]
    pub(crate) requests: Option<Compression>,
    #[cfg(feature = "compression")]
    pub(crate) responses: Option<Compression>,
    pub(crate) trim_headers: bool,
    pub(crate) user_agent: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Encoding {
    #[cfg(feature = "compression")]
    requests: Option<Compression>,
    accepted: Option<HeaderValue>,
    trim_headers: bool,
    user_agent: Option<HeaderValue>,
}

impl Encoding {
    pub(super) fn new(settings: &EncodingSettings) -> Result<Self, Error> {
        let user_agent = settings.user_agent.as_deref().map(HeaderValue::from_str).transpose();
        let user_agent =
            user_agent.map_err(|_| Error::config("user_agent", "it must be printable ASCII"))?;
        let encoding = Self { trim_headers: settings.trim_headers, user_agent, ..Self::default() };
        #[cfg(feature = "compression")]
        let encoding = Self {
            requests: settings.requests.map(Compression::for_requests).transpose()?,
            accepted: settings.responses.map(Compression::for_responses).transpose()?,
            ..encoding
        };
        Ok(encoding)
    }

    #[cfg(feature = "aws-sdk")]
    pub(super) fn trims_headers(&self) -> bool {
        self.trim_headers
    }

    /// The `Content-Encoding` and the bytes to send instead of `body`, if that saves any.
    pub(super) fn compress(
        &self,
        #[cfg_attr(not(feature = "compression"), expect(unused))] body: &[u8],
    ) -> Option<(HeaderValue, Bytes)> {
        #[cfg(feature = "compression")]
        if let Some(compression) = self.requests {
            return Some((compression.name(), compression.compress(body)?));
        }
        None
    }

    /// Trims and sets headers, and says whether this client must decompress the response. That is
    /// left to a caller who has set `Accept-Encoding` itself.
    pub(super) fn apply(&self, headers: &mut HeaderMap) -> bool {
        if self.trim_headers || self.user_agent.is_some() {
            self.rewrite(headers);
        }
        if self.user_agent.is_none() {
            headers.entry(USER_AGENT).or_insert(OUR_USER_AGENT);
        }
        let accepted = self.accepted.as_ref().filter(|_| !headers.contains_key(ACCEPT_ENCODING));
        accepted.is_some_and(|accepted| headers.insert(ACCEPT_ENCODING, accepted.clone()).is_none())
    }

    fn rewrite(&self, headers: &mut HeaderMap) {
        let signed = Signed::of(headers);
        if self.trim_headers {
            let is_needless = |name: &str| !is_read_by_alternator(name) && !signed.covers(name);
            let needless: Vec<_> =
                headers.keys().filter(|name| is_needless(name.as_str())).cloned().collect();
            needless.iter().for_each(|name| drop(headers.remove(name)));
        }
        match self.user_agent.as_ref().filter(|_| !signed.covers("user-agent")) {
            Some(agent) if agent.is_empty() => drop(headers.remove(USER_AGENT)),
            Some(agent) => drop(headers.insert(USER_AGENT, agent.clone())),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn applied(settings: &EncodingSettings, given: &[(&'static str, &'static str)]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (name, value) in given {
            headers.append(*name, HeaderValue::from_static(value));
        }
        Encoding::new(settings).unwrap().apply(&mut headers);
        headers
    }

    fn agent(text: &str) -> EncodingSettings {
        EncodingSettings { user_agent: Some(text.into()), ..EncodingSettings::default() }
    }

    #[test]
    fn trimming_spares_what_is_read_and_what_is_signed() {
        let authorization =
            "AWS4-HMAC-SHA256 Credential=a/b, SignedHeaders=content-type;user-agent, Signature=0";
        let given = [
            ("authorization", authorization),
            ("content-type", "application/x-amz-json-1.0"),
            ("user-agent", "theirs"),
            ("x-amz-target", "DynamoDB_20120810.Scan"),
            ("amz-sdk-request", "attempt=1"),
            ("content", "a prefix of a signed name"),
        ];
        let kept = applied(&EncodingSettings { trim_headers: true, ..agent("ours") }, &given);
        assert_eq!(kept, applied(&EncodingSettings::default(), &given[..4]));
    }

    #[test]
    fn the_user_agent_is_the_setting_or_the_callers_or_ours() {
        let (default, theirs) = (EncodingSettings::default(), [("user-agent", "theirs")]);
        assert_eq!(applied(&agent("set"), &theirs)[USER_AGENT], "set");
        assert_eq!(applied(&default, &theirs)[USER_AGENT], "theirs");
        assert_eq!(applied(&default, &[])[USER_AGENT], OUR_USER_AGENT);
        assert!(applied(&agent(""), &theirs).is_empty());
        assert!(Encoding::new(&agent("a\r\nb: c")).unwrap_err().to_string().contains("user_agent"));
    }
}
