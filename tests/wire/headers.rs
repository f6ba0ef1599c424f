//! Trimmed headers and the User-Agent, on a server that checks signatures.

use std::time::SystemTime;

use alternator_lb::Compression;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use http::Request;

use crate::common::*;
use crate::*;

fn names(request: &DataRequest) -> Vec<&str> {
    let mut names: Vec<_> = request.headers().keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    names
}

/// Signed by AWS's own signer for another host, as a request that reaches a proxy is.
fn presigned(op: &Op) -> Request<String> {
    let mut request = op.request();
    *request.uri_mut() = "http://localhost:1/".parse().unwrap();
    request.headers_mut().insert("x-signed", "1".parse().unwrap());
    let identity = config::Credentials::new(ROLE, SECRET, None, None, "test").into();
    let params = SigningParams::builder()
        .identity(&identity)
        .region("local")
        .name("dynamodb")
        .time(SystemTime::now())
        .settings(SigningSettings::default());
    let headers =
        request.headers().iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
    let body = SignableBody::Bytes(request.body().as_bytes());
    let signable = SignableRequest::new("POST", request.uri().to_string(), headers, body).unwrap();
    let (changes, _) = sign(signable, &params.build().unwrap().into()).unwrap().into_parts();
    changes.apply_to_request_http1x(&mut request);
    request.headers_mut().insert("x-unsigned", "1".parse().unwrap());
    request
}

#[tokio::test]
async fn trimming_leaves_only_what_alternator_reads_and_the_signature_holds() {
    let cluster = guarded().await;
    let tap = Tap::on(&cluster);
    let mut kept =
        vec!["authorization", "content-length", "host", "user-agent", "x-amz-date", "x-amz-target"];
    let builder = signed(&cluster).trim_headers();
    for way in all_signers(&builder.clone().connect().await.unwrap()) {
        assert_eq!(names(&tap.see(&way, &put(5000)).await), kept);
    }

    kept.extend(["accept-encoding", "content-encoding"]);
    kept.sort_unstable();
    let builder =
        builder.compress_requests(Compression::gzip()).compress_responses(Compression::gzip());
    for way in all_signers(&builder.user_agent("shop/2").connect().await.unwrap()) {
        assert_eq!(names(&tap.see(&way, &put(5000)).await), kept);
    }
}

#[tokio::test]
async fn a_request_that_comes_signed_keeps_its_body_and_signed_headers() {
    let cluster = guarded().await;
    let tap = Tap::on(&cluster);
    let plain = seeded(&cluster).credentials(Credentials::new("other", "unused"));
    let frugal = plain.clone().trim_headers().user_agent("shop/2");
    let frugal =
        frugal.compress_requests(Compression::gzip()).compress_responses(Compression::gzip());
    for (builder, unsigned) in [(plain, Some("1")), (frugal, None)] {
        let alternator = builder.connect().await.unwrap();
        assert_eq!(alternator.send(presigned(&put(5000))).await.unwrap().status(), 200);
        let seen = tap.all("PutItem").pop().unwrap();
        assert_eq!(seen.raw_body(), seen.body());
        let headers = ["host", "x-signed", "x-unsigned"].map(|name| header(&seen, name));
        assert_eq!(headers, [Some("localhost:1"), Some("1"), unsigned]);
    }
}

#[tokio::test]
async fn the_user_agent_can_be_set_or_left_out() {
    let cluster = guarded().await;
    let tap = Tap::on(&cluster);
    for way in Way::all(&signed(&cluster).connect().await.unwrap()) {
        let ours = concat!("alternator-lb/", env!("CARGO_PKG_VERSION"));
        assert_eq!(header(&tap.see(&way, &get()).await, "user-agent"), Some(ours));
    }
    for (setting, sent) in [("shop/2", Some("shop/2")), ("", None)] {
        for way in all_signers(&signed(&cluster).user_agent(setting).connect().await.unwrap()) {
            assert_eq!(header(&tap.see(&way, &get()).await, "user-agent"), sent);
        }
    }
}

#[test]
fn a_user_agent_cannot_add_a_header() {
    let builder = Alternator::builder().seed("127.0.0.1");
    assert_refused(builder.user_agent("shop\r\nx-admin: 1"), "user_agent");
}
