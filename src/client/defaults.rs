//! What every request of a client gets, probes included: a base path, and default headers.

use http::header::{
    CONNECTION, CONTENT_LENGTH, HOST, MaxSizeReached, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::request::{invalid, too_many_headers};
use crate::error::{Error, require};

const MAX_HEADERS: usize = 100;
/// Each describes one message or one connection, so no value is right for all.
const FRAMING_HEADERS: [HeaderName; 6] =
    [CONNECTION, CONTENT_LENGTH, TE, TRAILER, TRANSFER_ENCODING, UPGRADE];

#[derive(Clone, Default)]
pub(crate) struct RequestDefaults {
    /// Empty, or with a slash at its start and none at its end.
    base_path: String,
    /// With `Host`, if that is set.
    headers: HeaderMap,
    /// The name that the nodes' certificates have, if `host` has said so.
    pub(super) server_name: Option<String>,
}

impl RequestDefaults {
    pub(crate) fn set_host(&mut self, text: &str) -> Result<(), Error> {
        let host = text.trim();
        let has_valid_port = |it: &Authority| it.host() == host || it.port_u16().is_some();
        let authority = host
            .parse::<Authority>()
            .ok()
            .filter(|it| !host.contains('@') && !it.host().is_empty() && has_valid_port(it));
        let problem = || format!("{text:?} is not a name, or a name and a port");
        let authority = authority.ok_or_else(|| Error::config("host", problem()))?;
        self.server_name = Some(authority.host().trim_matches(['[', ']']).to_owned());
        self.add_header(HOST.as_str(), host)
    }

    pub(crate) fn set_base_path(&mut self, text: &str) -> Result<(), Error> {
        let path = format!("/{}", text.trim().trim_matches('/'));
        let is_path = !path.contains("://")
            && path.parse::<PathAndQuery>().is_ok_and(|parsed| parsed.path() == path);
        let rule = format!("{text:?} is not a path, such as /api/v2, without a host or a query");
        require(is_path, "base_path", &rule)?;
        self.base_path = path.trim_end_matches('/').to_owned();
        Ok(())
    }

    /// No error shows `value`, which may be a secret.
    pub(crate) fn add_header(&mut self, name: &str, value: &str) -> Result<(), Error> {
        let refuse = |problem: &str| Error::config("default_header", format!("{name:?} {problem}"));
        let name: HeaderName = name.trim().parse().map_err(|_| refuse("is not a header's name"))?;
        let mut value = HeaderValue::try_from(value.trim())
            .map_err(|_| refuse("has a value with a line break or another control character"))?;
        if FRAMING_HEADERS.contains(&name) {
            return Err(refuse("depends on the request, and cannot have a default"));
        }
        if self.headers.len() >= MAX_HEADERS {
            return Err(refuse("is one too many, since the limit is 100"));
        }
        match self.headers.get(HOST).filter(|_| name == HOST) {
            Some(host) if *host == value => {}
            Some(host) => {
                return Err(Error::config("host", format!("it is both {host:?} and {value:?}")));
            }
            None => {
                value.set_sensitive(name != HOST);
                self.headers.append(name, value);
            }
        }
        Ok(())
    }

    /// The request's own headers win. Its URI is a path and query by now.
    #[inline]
    pub(crate) fn apply(&self, head: &mut Parts) -> Result<(), Error> {
        if !self.headers.is_empty() {
            self.add_to(&mut head.headers).map_err(|_| too_many_headers())?;
        }
        if !self.base_path.is_empty() && head.uri.path().starts_with('/') {
            let target = format!("{}{}", self.base_path, head.uri);
            head.uri =
                target.try_into().map_err(|_| invalid("the URI is too long for `base_path`"))?;
        }
        Ok(())
    }

    fn add_to(&self, headers: &mut HeaderMap) -> Result<(), MaxSizeReached> {
        // An attempt adds up to two more, and adding to a full map would panic.
        headers.try_reserve(self.headers.keys_len() + 2)?;
        for name in self.headers.keys() {
            if !headers.contains_key(name) {
                for value in self.headers.get_all(name) {
                    headers.try_append(name, value.clone())?;
                }
            }
        }
        Ok(())
    }
}
