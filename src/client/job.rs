//! A request, ready to be sent to any node any number of times.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, Version};
use http_body_util::Full;

use super::dialect::Dialect;
use super::options::RequestOptions;
use crate::balance::Preference;
use crate::endpoint::Endpoint;
use crate::error::{Error, ErrorKind};

pub(crate) struct Job<'a> {
    /// Once adopted, its URI is a path and query. Without a `Host`, each attempt gets its node's.
    pub(crate) head: Parts,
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
    /// A request that we did not build must then be [adopted](Self::adopt).
    #[inline]
    pub(crate) fn new(request: Request<Bytes>, dialect: &'a dyn Dialect) -> Self {
        let (head, body) = request.into_parts();
        Self {
            head,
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

    /// Checks a caller's request, and takes `Host` from its URI and options from its extensions.
    pub(crate) fn adopt(&mut self) -> Result<(), Error> {
        let head = &mut self.head;
        if head.method == Method::CONNECT {
            return Err(invalid("CONNECT is not supported"));
        }
        // Adding to a full map would panic.
        head.headers.try_reserve(2).map_err(|_| invalid("the request has too many headers"))?;
        frame_by_length(head, self.body.len())?;
        move_host_to_header(head)?;
        head.version = Version::HTTP_11;
        self.options = std::mem::take(&mut head.extensions).get().copied().unwrap_or_default();
        Ok(())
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

    #[inline]
    pub(super) fn request_for(&self, node_host: &HeaderValue) -> Request<Full<Bytes>> {
        let mut head = self.head.clone();
        head.headers.entry(HOST).or_insert_with(|| node_host.clone());
        Request::from_parts(head, Full::new(self.body.clone()))
    }
}

/// The body is whole, so its length frames it.
fn frame_by_length(head: &mut Parts, length: usize) -> Result<(), Error> {
    let headers = &mut head.headers;
    if headers.keys().any(|name| name == CONTENT_LENGTH || name == TRANSFER_ENCODING) {
        headers.remove(TRANSFER_ENCODING);
        let is_true =
            |claim: &HeaderValue| claim.to_str().is_ok_and(|text| text.parse() == Ok(length));
        if !headers.get_all(CONTENT_LENGTH).iter().all(is_true) {
            return Err(invalid("Content-Length differs from the length of the body"));
        }
    }
    if length == 0 && matches!(head.method, Method::POST | Method::PUT | Method::PATCH) {
        headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
    }
    Ok(())
}

fn move_host_to_header(head: &mut Parts) -> Result<(), Error> {
    let Some(authority) = head.uri.authority() else {
        return Ok(());
    };
    if !head.headers.contains_key(HOST) {
        let host = authority.as_str().rsplit('@').next().unwrap_or_default();
        let host = host.try_into().map_err(|_| invalid("the URI's host is invalid"))?;
        head.headers.insert(HOST, host);
    }
    let target = head.uri.path_and_query().cloned();
    head.uri = target.unwrap_or(PathAndQuery::from_static("/")).into();
    Ok(())
}

fn invalid(message: &'static str) -> Error {
    Error::new(ErrorKind::InvalidRequest, message)
}
