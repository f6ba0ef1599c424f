//! A request's head in HTTP/2's form.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderName, Request, Uri, Version};

use crate::error::BoxError;

/// `Host` becomes `:authority`, which is `fallback` if there is none. `length` is the body's.
pub(super) fn convert(
    mut head: Parts,
    scheme: &Scheme,
    fallback: &Authority,
    length: Option<u64>,
) -> Result<Request<()>, BoxError> {
    let authority = match head.headers.remove(HOST) {
        Some(host) => Authority::try_from(host.as_bytes()).map_err(|_| "`Host` is invalid")?,
        None => fallback.clone(),
    };
    let target = head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    head.uri = Uri::builder()
        .scheme(scheme.clone())
        .authority(authority)
        .path_and_query(target)
        .build()?;
    // A gRPC server would take a length for metadata, which its handler may pass on to another call.
    let needs_length = std::mem::replace(&mut head.version, Version::HTTP_2) != Version::HTTP_2;
    remove_connection_headers(&mut head.headers);
    if let Some(length) = length.filter(|&length| needs_length && length > 0) {
        head.headers.try_entry(CONTENT_LENGTH)?.or_try_insert(length.into())?;
    }
    Ok(Request::from_parts(head, ()))
}

/// HTTP/2 forbids the headers that describe one HTTP/1 connection.
fn remove_connection_headers(headers: &mut HeaderMap) {
    let lists = headers.get_all(CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let names = lists.flat_map(|list| list.split(',')).filter_map(|name| name.trim().parse().ok());
    let named: Vec<HeaderName> = names.filter(|name| name != TE).collect();
    let fixed = ["keep-alive", "proxy-connection"].map(HeaderName::from_static);
    for name in named.into_iter().chain(fixed).chain([CONNECTION, TRANSFER_ENCODING, UPGRADE]) {
        headers.remove(name);
    }
    if headers.get_all(TE).iter().any(|value| value != "trailers") {
        headers.remove(TE);
    }
}
