//! gzip and deflate, as Alternator does them from 2026.1.

use std::io::{self, Read};

use bytes::Bytes;
use flate2::Compression;
use flate2::read::{GzEncoder, MultiGzDecoder, ZlibDecoder, ZlibEncoder};
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderValue};

use super::message::{MAX_BODY, Response};
use crate::testing::error::{ApiError, ApiResult};

/// Smaller responses are sent as they are.
const THRESHOLD: usize = 4096;

pub(super) fn decode(encoding: &[u8], body: &[u8]) -> ApiResult<Bytes> {
    let limit = MAX_BODY as u64 + 1;
    let decoded = match encoding {
        b"gzip" => read_all(MultiGzDecoder::new(body).take(limit)),
        b"deflate" => read_all(ZlibDecoder::new(body).take(limit)),
        _ => {
            return Err(ApiError::internal("Content-Encoding must be gzip or deflate"));
        }
    };
    match decoded {
        Ok(body) if body.len() > MAX_BODY => Err(ApiError::too_large()),
        Ok(body) => Ok(body),
        Err(error) => Err(ApiError::internal(format!("cannot decompress the request: {error}"))),
    }
}

pub(super) fn encode(request: &HeaderMap, mut response: Response) -> Response {
    let eligible = response.status().is_success()
        && response.body().len() >= THRESHOLD
        && !response.headers().contains_key(CONTENT_ENCODING);
    let Some(encoding) = preferred(request).filter(|_| eligible) else {
        return response;
    };
    let body = response.body().as_ref();
    let encoded = match encoding {
        "gzip" => read_all(GzEncoder::new(body, Compression::fast())),
        _ => read_all(ZlibEncoder::new(body, Compression::fast())),
    };
    if let Ok(encoded) = encoded {
        *response.body_mut() = encoded;
        let headers = response.headers_mut();
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static(encoding));
        // These describe a forwarded response's plain body.
        headers.remove(CONTENT_LENGTH);
        headers.remove("x-amz-crc32");
    }
    response
}

/// The encoding with the highest quality above zero; gzip on a tie.
fn preferred(request: &HeaderMap) -> Option<&'static str> {
    let accepted = request.get(ACCEPT_ENCODING)?.to_str().ok()?.replace(' ', "").to_lowercase();
    let stated = |encoding: &str| {
        accepted.split(',').find_map(|entry| {
            let (name, quality) = entry.split_once(";q=").unwrap_or((entry, "1"));
            quality.parse::<f32>().ok().filter(|_| name == encoding)
        })
    };
    let quality = |encoding| stated(encoding).or_else(|| stated("*")).unwrap_or(0.0);
    let best = if quality("deflate") > quality("gzip") { "deflate" } else { "gzip" };
    (quality(best) > 0.0 && quality(best) >= stated("identity").unwrap_or(0.0)).then_some(best)
}

fn read_all(mut reader: impl Read) -> io::Result<Bytes> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes)?;
    Ok(bytes.into())
}
