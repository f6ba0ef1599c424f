//! gzip and deflate, for request and response bodies.

use std::io::{self, Read, Write};

use bytes::Bytes;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use flate2::write::{GzEncoder, ZlibEncoder};
use http::header::CONTENT_ENCODING;
use http::{HeaderValue, Request};

use crate::error::{Error, require};

/// How bodies are compressed. Alternator understands this from ScyllaDB 2026.1.
///
/// Needs the feature `compression`.
///
/// ```
/// use alternator_lb::{Alternator, Compression};
///
/// let builder = Alternator::builder()
///     .compress_requests(Compression::gzip().level(1).threshold(4096))
///     .compress_responses(Compression::gzip());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Compression {
    codec: Codec,
    level: u32,
    threshold: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Codec {
    Gzip,
    Deflate,
}

impl Compression {
    /// `Content-Encoding: gzip`.
    pub fn gzip() -> Self {
        Self { codec: Codec::Gzip, level: 6, threshold: 1024 }
    }

    /// `Content-Encoding: deflate`, which is the zlib format.
    pub fn deflate() -> Self {
        Self { codec: Codec::Deflate, ..Self::gzip() }
    }

    /// The effort spent on a request, from 1 (fastest) to 9 (smallest). The default is 6.
    #[must_use]
    pub fn level(self, level: u32) -> Self {
        Self { level, ..self }
    }

    /// The size in bytes below which a request is sent as it is. The default is 1,024.
    #[must_use]
    pub fn threshold(self, bytes: usize) -> Self {
        Self { threshold: bytes, ..self }
    }

    pub(super) fn for_requests(self) -> Result<Self, Error> {
        require(
            (1..=9).contains(&self.level),
            "compress_requests",
            "the level must be from 1 to 9",
        )?;
        Ok(self)
    }

    /// The value of `Accept-Encoding`.
    pub(super) fn for_responses(self) -> Result<HeaderValue, Error> {
        let is_plain = self == Self { codec: self.codec, ..Self::gzip() };
        require(is_plain, "compress_responses", "the server chooses the level and the threshold")?;
        Ok(self.name())
    }

    pub(super) fn name(self) -> HeaderValue {
        HeaderValue::from_static(match self.codec {
            Codec::Gzip => "gzip",
            Codec::Deflate => "deflate",
        })
    }

    /// Returns `None` if the body is better sent as it is.
    pub(super) fn compress(self, body: &[u8]) -> Option<Bytes> {
        if body.len() < self.threshold {
            return None;
        }
        let (output, level) =
            (Vec::with_capacity(body.len() / 2), flate2::Compression::new(self.level));
        let compressed = match self.codec {
            Codec::Gzip => {
                let mut encoder = GzEncoder::new(output, level);
                encoder.write_all(body).and_then(|()| encoder.finish())
            }
            Codec::Deflate => {
                let mut encoder = ZlibEncoder::new(output, level);
                encoder.write_all(body).and_then(|()| encoder.finish())
            }
        };
        compressed.ok().filter(|compressed| compressed.len() < body.len()).map(Bytes::from)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ExpandError {
    #[error("the body expands to more than the limit of {0} bytes")]
    TooLarge(usize),
    #[error("the body's Content-Encoding is neither gzip nor deflate")]
    UnknownEncoding,
    #[error("the compressed body is corrupt: {0}")]
    Corrupt(#[from] io::Error),
}

/// Undoes a `Content-Encoding`, and stops as soon as the result passes `limit`.
pub(crate) fn expand(
    encoding: &HeaderValue,
    body: &[u8],
    limit: usize,
) -> Result<Bytes, ExpandError> {
    let mut plain = Vec::with_capacity(limit.min(body.len().saturating_mul(4)));
    let most = (limit as u64).saturating_add(1);
    match &*encoding.as_bytes().to_ascii_lowercase() {
        b"gzip" => MultiGzDecoder::new(body).take(most).read_to_end(&mut plain)?,
        b"deflate" => ZlibDecoder::new(body).take(most).read_to_end(&mut plain)?,
        b"identity" => body.take(most).read_to_end(&mut plain)?,
        _ => return Err(ExpandError::UnknownEncoding),
    };
    if plain.len() > limit {
        return Err(ExpandError::TooLarge(limit));
    }
    Ok(plain.into())
}

/// The plain body of a request that its sender has compressed, if Alternator would accept it.
pub(crate) fn expand_request(request: &Request<Bytes>) -> Option<Bytes> {
    const ALTERNATORS_LIMIT: usize = 16 << 20;
    expand(request.headers().get(CONTENT_ENCODING)?, request.body(), ALTERNATORS_LIMIT).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::alternator::fixtures::seeded;

    fn both() -> [Compression; 2] {
        [Compression::gzip(), Compression::deflate()]
    }

    #[test]
    fn each_format_has_its_standard_header() {
        let [gzip, deflate] = both().map(|it| it.compress(&[b'a'; 1024]).unwrap());
        assert!(gzip.starts_with(&[0x1f, 0x8b]) && deflate.starts_with(&[0x78]));
    }

    #[test]
    fn small_and_incompressible_bodies_are_left_alone() {
        let mut noise = vec![0; 4096];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        assert!(Compression::gzip().compress(&noise).is_none());
        assert!(Compression::gzip().compress(&[b'a'; 1023]).is_none());
        assert!(Compression::gzip().threshold(100).compress(&[b'a'; 100]).is_some());
    }

    #[test]
    fn a_higher_level_gives_fewer_bytes() {
        let text: String = (0..5000).map(|n| format!("item {} ", n * n % 1000)).collect();
        let [fast, small] =
            [1, 9].map(|it| Compression::gzip().level(it).compress(text.as_bytes()).unwrap());
        assert!(small.len() < fast.len());
    }

    #[test]
    fn expansion_stops_at_the_limit() {
        for compression in both() {
            let bomb = compression.level(1).compress(&vec![0; 2 << 20]).unwrap();
            let heap = allocation_counter::measure(|| {
                let expanded = expand(&compression.name(), &bomb, 10_000);
                assert!(matches!(expanded, Err(ExpandError::TooLarge(10_000))));
            });
            assert!(heap.bytes_max < 256 << 10, "{}", heap.bytes_max);
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_whole_body_expands_and_a_cut_one_does_not(
            text in "[ab ]{200,400}",
            cut: prop::sample::Index,
        ) {
            for compression in both() {
                let name = compression.name();
                let packed = compression.threshold(0).compress(text.as_bytes()).unwrap();
                prop_assert_eq!(expand(&name, &packed, text.len()).unwrap(), text.as_bytes());
                let start = &packed[..1 + cut.index(packed.len() - 1)];
                prop_assert!(expand(&name, start, usize::MAX).is_err());
            }
        }
    }
}
