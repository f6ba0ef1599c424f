//! A request whose body is in memory, ready to be sent to any node any number of times.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Version};

use crate::call::{RequestOptions, RequestSource};
use crate::error::{Error, ErrorKind};
use crate::transport::{Needs, RequestBody};

/// Adding to a full map would panic. One with fewer headers than this always has room.
const MANY_HEADERS: usize = 4096;

pub(crate) struct BufferedRequest {
    /// Its URI is a path and query. Without a `Host`, each attempt gets its node's.
    pub(crate) head: Parts,
    pub(crate) body: Bytes,
}

impl BufferedRequest {
    /// A request that the library did not build must then be [normalized](Self::normalize).
    #[inline]
    pub(crate) fn new(request: Request<Bytes>) -> Self {
        let (head, body) = request.into_parts();
        Self { head, body }
    }

    /// Checks a caller's request, moves its URI's host to `Host`, and takes out its options.
    pub(crate) fn normalize(&mut self) -> Result<RequestOptions, Error> {
        let head = &mut self.head;
        normalize_head(head)?;
        frame_by_length(head, self.body.len())?;
        head.version = Version::HTTP_11;
        Ok(std::mem::take(&mut head.extensions).get().copied().unwrap_or_default())
    }
}

impl RequestSource for BufferedRequest {
    type Body = RequestBody;
    type Needs = Needs;

    #[inline]
    fn for_attempt(&self) -> Request<RequestBody> {
        Request::from_parts(self.head.clone(), RequestBody::whole(self.body.clone()))
    }

    #[inline]
    fn needs(&self) -> &Needs {
        Needs::NONE
    }

    fn head(&self) -> Option<&Parts> {
        Some(&self.head)
    }

    #[inline]
    fn size(&self) -> usize {
        self.body.len()
    }
}

/// Checks a caller's head, and moves its URI's host to `Host`.
#[inline]
pub(crate) fn normalize_head(head: &mut Parts) -> Result<(), Error> {
    if head.method == Method::CONNECT {
        return Err(invalid("CONNECT is not supported"));
    }
    require_room(&mut head.headers, 2)?;
    move_host_to_header(head)
}

/// Checks that a few more headers can be added.
#[inline]
pub(crate) fn require_room(headers: &mut HeaderMap, more: usize) -> Result<(), Error> {
    let has_room = headers.len() < MANY_HEADERS || headers.try_reserve(more).is_ok();
    has_room.ok_or_else(too_many_headers)
}

pub(super) fn too_many_headers() -> Error {
    invalid("the request has too many headers")
}

/// The body is whole, so its length frames it.
pub(crate) fn frame_by_length(head: &mut Parts, length: usize) -> Result<(), Error> {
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

pub(super) fn invalid(message: &'static str) -> Error {
    Error::new(ErrorKind::InvalidRequest, message)
}
