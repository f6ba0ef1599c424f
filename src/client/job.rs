//! A request, ready to be sent to any node any number of times.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Uri};
use http_body_util::Full;

use super::dialect::Dialect;
use super::options::RequestOptions;
use crate::balance::Preference;
use crate::endpoint::Endpoint;
use crate::error::{Error, ErrorKind};

pub(crate) struct Job<'a> {
    pub(crate) method: Method,
    /// A path and query, without a host.
    pub(crate) target: Uri,
    /// Without a `Host`, each attempt gets its node's.
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    /// The key also keeps one bad or slow partition from being held against its node, so set it
    /// whenever requests are routed by one.
    pub(crate) options: RequestOptions,
    pub(crate) dialect: &'a dyn Dialect,
    pub(crate) preference: Option<&'a dyn Preference>,
    /// Makes one attempt, on this member and no other.
    pub(crate) only_on: Option<&'a Endpoint>,
    /// Override the client's settings.
    pub(crate) connect_timeout: Option<Duration>,
    pub(crate) attempt_timeout: Option<Duration>,
    /// Whether the body is handed over as it arrives, rather than buffered.
    pub(super) is_streamed: bool,
}

impl<'a> Job<'a> {
    /// For a request that we built, and that needs no checks.
    pub(crate) fn new(
        method: Method,
        target: Uri,
        headers: HeaderMap,
        body: Bytes,
        dialect: &'a dyn Dialect,
    ) -> Self {
        Self {
            method,
            target,
            headers,
            body,
            options: RequestOptions::default(),
            dialect,
            preference: None,
            only_on: None,
            connect_timeout: None,
            attempt_timeout: None,
            is_streamed: false,
        }
    }

    /// For a caller's request. Takes `Host` from its URI, and options from its extensions.
    pub(crate) fn from_request(
        request: Request<Bytes>,
        dialect: &'a dyn Dialect,
    ) -> Result<Self, Error> {
        let invalid = |message| Error::new(ErrorKind::InvalidRequest, message);
        let (mut head, body) = request.into_parts();
        if head.method == Method::CONNECT {
            return Err(invalid("CONNECT is not supported"));
        }
        if !head.headers.is_empty() {
            // The body is whole, so its length frames it.
            head.headers.remove(TRANSFER_ENCODING);
            let is_true = |length: &HeaderValue| {
                length.to_str().is_ok_and(|text| text.parse() == Ok(body.len()))
            };
            if !head.headers.get_all(CONTENT_LENGTH).iter().all(is_true) {
                return Err(invalid("Content-Length differs from the length of the body"));
            }
        }
        // Adding to a full map would panic.
        head.headers.try_reserve(2).map_err(|_| invalid("the request has too many headers"))?;
        if body.is_empty() && matches!(head.method, Method::POST | Method::PUT | Method::PATCH) {
            head.headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        if let Some(authority) = head.uri.authority() {
            if !head.headers.contains_key(HOST) {
                let host = authority.as_str().rsplit('@').next().unwrap_or_default();
                head.headers.insert(
                    HOST,
                    host.try_into().map_err(|_| invalid("the URI's host is invalid"))?,
                );
            }
            head.uri =
                head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/")).into();
        }
        let options = head.extensions.get().copied().unwrap_or_default();
        Ok(Self { options, ..Self::new(head.method, head.uri, head.headers, body, dialect) })
    }

    /// Whether the request changes nothing, and is not marked otherwise.
    pub(super) fn is_read(&self) -> bool {
        self.dialect.is_read() && self.options.idempotent != Some(false)
    }

    pub(crate) fn is_idempotent(&self) -> bool {
        self.options
            .idempotent
            .unwrap_or_else(|| self.dialect.is_read() || self.dialect.is_idempotent())
    }

    pub(super) fn request_for(&self, node_host: &HeaderValue) -> Request<Full<Bytes>> {
        let mut request = Request::new(Full::new(self.body.clone()));
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.target.clone();
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().entry(HOST).or_insert_with(|| node_host.clone());
        request
    }
}
