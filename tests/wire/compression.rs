//! Compressed bodies, on a server that checks signatures.

use std::io::Read;

use alternator_lb::Compression;
use flate2::read::GzEncoder;

use crate::common::*;
use crate::*;

fn codecs() -> [(Compression, &'static str); 2] {
    [(Compression::gzip(), "gzip"), (Compression::deflate(), "deflate")]
}

#[tokio::test]
async fn nothing_is_compressed_by_default() {
    let cluster = guarded().await;
    let (alternator, tap) = (signed(&cluster).connect().await.unwrap(), Tap::on(&cluster));
    for way in all_signers(&alternator) {
        let seen = tap.see(&way, &put(10_000)).await;
        assert_eq!(header(&seen, "content-encoding").or(header(&seen, "accept-encoding")), None);
    }
}

#[tokio::test]
async fn requests_are_compressed_before_they_are_signed() {
    let cluster = guarded().await;
    let tap = Tap::on(&cluster);
    for (compression, name) in codecs() {
        let alternator = signed(&cluster).compress_requests(compression).connect().await.unwrap();
        for way in all_signers(&alternator) {
            let seen = tap.see(&way, &put(10_000)).await;
            assert_eq!(header(&seen, "content-encoding"), Some(name));
            assert!(seen.raw_body().len() < 2500);
            assert_eq!(seen.json()["Item"], item(10_000));
        }
    }
}

#[tokio::test]
async fn only_requests_that_reach_the_threshold_are_compressed() {
    let cluster = guarded().await;
    let (tap, op) = (Tap::on(&cluster), put(500));
    let size = op.1.to_string().len();
    let gzip = Compression::gzip();
    for (compression, encoding) in
        [(gzip, None), (gzip.threshold(size + 1), None), (gzip.threshold(size), Some("gzip"))]
    {
        let alternator = signed(&cluster).compress_requests(compression).connect().await.unwrap();
        for way in all_signers(&alternator) {
            assert_eq!(header(&tap.see(&way, &op).await, "content-encoding"), encoding);
        }
    }
}

#[tokio::test]
async fn a_higher_level_sends_fewer_bytes() {
    let cluster = guarded().await;
    let tap = Tap::on(&cluster);
    let at = |level| signed(&cluster).compress_requests(Compression::gzip().level(level)).connect();
    let (fast, small) = (at(1).await.unwrap(), at(9).await.unwrap());
    for (fast, small) in all_signers(&fast).iter().zip(&all_signers(&small)) {
        let size = async |way| tap.see(way, &put(20_000)).await.raw_body().len();
        assert!(size(small).await * 11 < size(fast).await * 10);
    }
}

#[tokio::test]
async fn responses_are_asked_for_compressed_and_come_back_whole() {
    let cluster = guarded().await;
    let tap = Tap::on(&cluster);
    for (compression, name) in codecs() {
        let alternator = signed(&cluster).compress_responses(compression).connect().await.unwrap();
        // The server compresses only the larger one.
        for size in [100, 50_000] {
            put(size).call(&alternator).await.unwrap();
            for way in all_signers(&alternator) {
                assert_eq!(header(&tap.see(&way, &get()).await, "accept-encoding"), Some(name));
                assert_eq!(way.run(&get()).await.unwrap(), item(size));
            }
        }
    }
}

#[tokio::test]
async fn a_caller_that_asks_for_an_encoding_gets_the_response_as_it_came() {
    let cluster = guarded().await;
    let builder = signed(&cluster).compress_responses(Compression::gzip());
    let alternator = builder.connect().await.unwrap();
    put(50_000).call(&alternator).await.unwrap();
    let mut request = get().request();
    request.headers_mut().insert("accept-encoding", "deflate".parse().unwrap());
    let response = alternator.send(request).await.unwrap();
    assert_eq!(response.headers()["content-encoding"], "deflate");
    assert!(response.body().len() < 20_000);
}

#[tokio::test]
async fn a_response_that_is_corrupt_or_expands_too_far_is_an_error() {
    let mut bomb = Vec::new();
    let spaces = std::io::repeat(b' ').take(1 << 20);
    GzEncoder::new(spaces, flate2::Compression::fast()).read_to_end(&mut bomb).unwrap();
    for (encoding, body, cause) in [
        ("gzip", &bomb[..], "expands to more than the limit of 100000 bytes"),
        ("gzip", &bomb[..40], "corrupt"),
        ("deflate", b"{}", "corrupt"),
        ("br", b"{}", "neither gzip nor deflate"),
    ] {
        let server =
            RawServer::always(RawReply::new(200, &[("content-encoding", encoding)], body)).await;
        let builder = Alternator::builder().seed(server.url()).without_discovery();
        let builder = builder.compress_responses(Compression::gzip()).max_response_bytes(100_000);
        for way in Way::all(&builder.connect().await.unwrap()) {
            let error = way.run(&Op::increment(&string("ada"))).await.unwrap_err();
            let error = error.downcast::<alternator_lb::Error>().unwrap();
            assert_eq!(
                (error.kind(), error.is_safe_to_resend()),
                (ErrorKind::InvalidResponse, false)
            );
            assert_mentions(error, &[cause]);
        }
    }
}

#[test]
fn levels_that_are_invalid_or_would_be_ignored_are_refused_by_name() {
    let (builder, gzip) = (|| Alternator::builder().seed("127.0.0.1"), Compression::gzip());
    assert_refused(builder().compress_requests(gzip.level(0)), "compress_requests");
    assert_refused(builder().compress_requests(gzip.level(10)), "compress_requests");
    assert_refused(builder().compress_responses(gzip.level(1)), "compress_responses");
    assert_refused(builder().compress_responses(gzip.threshold(1)), "compress_responses");
}
