//! Compression, signatures and TLS.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use alternator_lb::testing::{TestCluster, TestNode};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use bytes::Bytes;
use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder, ZlibDecoder, ZlibEncoder};
use http::Request;
use rcgen::generate_simple_self_signed;
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, RootCertStore};
use serde_json::json;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::client::*;

fn read_all(mut reader: impl Read) -> Bytes {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes.into()
}

fn with_header(mut request: Request<Bytes>, name: &'static str, value: &str) -> Request<Bytes> {
    request.headers_mut().insert(name, value.parse().unwrap());
    request
}

#[tokio::test]
async fn requests_may_be_gzip_or_deflate_and_nothing_else() {
    let (cluster, node) = one_node().await;
    let plain = increment().into_body();
    let gzip = |body: &[u8]| read_all(GzEncoder::new(body, Compression::fast()));
    for (encoding, body, status) in [
        ("gzip", gzip(&plain), 200),
        ("deflate", read_all(ZlibEncoder::new(&plain[..], Compression::fast())), 200),
        ("identity", plain.clone(), 500),
        ("gzip", plain.clone(), 500),
        ("gzip", gzip(&vec![b' '; (16 << 20) + 1]), 413),
    ] {
        let request = with_header(increment().map(|_| body), "content-encoding", encoding);
        assert_eq!(send(&node, request).await.unwrap().status(), status, "{encoding}");
    }
    assert_eq!(counter(&cluster), 2);
}

#[tokio::test]
async fn large_responses_use_the_preferred_encoding() {
    let (_cluster, node) = one_node().await;
    for (size, accepted, expected) in [
        (5000, "gzip, deflate", Some("gzip")),
        (5000, "gzip;q=0.2, deflate; q=0.5", Some("deflate")),
        (5000, "gzip;q=0, br", None),
        (100, "gzip", None),
    ] {
        let item = json!({"id": {"S": "a"}, "text": {"S": "x".repeat(size)}});
        call(&node, "PutItem", json!({"TableName": "items", "Item": item})).await;
        let read = post("GetItem", &json!({"TableName": "items", "Key": {"id": {"S": "a"}}}));
        let reply = send(&node, with_header(read, "accept-encoding", accepted)).await.unwrap();
        assert_eq!(reply.headers().get("content-encoding").map(|e| e.to_str().unwrap()), expected);
        let reply = reply.map(|body| match expected {
            Some("gzip") => read_all(GzDecoder::new(&body[..])),
            Some(_) => read_all(ZlibDecoder::new(&body[..])),
            None => body,
        });
        assert_eq!(json_of(&reply)["Item"], item);
    }
}

fn signed(key_id: &str, secret: &str, time: SystemTime) -> Request<Bytes> {
    let mut request = with_header(increment(), "x-note", "two  spaces");
    let identity = Credentials::new(key_id, secret, None, None, "test").into();
    let params = SigningParams::builder().identity(&identity).region("anywhere").name("dynamodb");
    let params = params.time(time).settings(SigningSettings::default()).build().unwrap().into();
    let headers =
        request.headers().iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
    let body = SignableBody::Bytes(request.body());
    let signable = SignableRequest::new("POST", "http://db.test/", headers, body).unwrap();
    let (instructions, _) = sign(signable, &params).unwrap().into_parts();
    instructions.apply_to_request_http1x(&mut request);
    request
}

#[tokio::test]
async fn only_an_intact_and_current_signature_is_accepted() {
    let builder =
        TestCluster::builder().nodes(1).table("items", "id").credentials("role", "secret");
    let cluster = builder.start().await.unwrap();
    let (now, minute) = (SystemTime::now(), Duration::from_secs(60));
    let good = || signed("role", "secret", now);
    for (request, error) in [
        (good(), ""),
        (signed("role", "secret", now - 10 * minute), ""),
        (increment(), "MissingAuthenticationTokenException"),
        (signed("role", "secret", now - 20 * minute), "InvalidSignatureException"),
        (signed("role", "secret", now + 20 * minute), "InvalidSignatureException"),
        (with_header(good(), "authorization", "Basic x"), "InvalidSignatureException"),
        (signed("role", "wrong", now), "UnrecognizedClientException"),
        (signed("stranger", "secret", now), "UnrecognizedClientException"),
        (with_header(good(), "host", "other.test"), "UnrecognizedClientException"),
        (good().map(|_| Bytes::from("{}")), "UnrecognizedClientException"),
    ] {
        assert_eq!(error_of(&json_of(&send(&cluster.node(0), request).await.unwrap())), error);
    }
    assert_eq!(counter(&cluster), 2);
}

async fn healthy_over_tls(node: &TestNode, config: &ClientConfig) -> bool {
    let stream = TcpStream::connect(node.address()).await.unwrap();
    let connector = TlsConnector::from(Arc::new(config.clone()));
    let stream = connector.connect("db.test".try_into().unwrap(), stream).await.unwrap();
    Connection::over(stream).await.send(get("/")).await.is_ok()
}

#[tokio::test]
async fn tls_checks_client_certificates_and_counts_resumptions() {
    let [server, client] =
        ["db.test", "client"].map(|name| generate_simple_self_signed([name.into()]).unwrap());
    let builder =
        TestCluster::builder().nodes(1).tls(server.cert.pem(), server.signing_key.serialize_pem());
    let cluster = builder.require_client_certificate(client.cert.pem()).start().await.unwrap();
    let node = cluster.node(0);
    assert!(cluster.seed().starts_with("https://"));

    let mut roots = RootCertStore::empty();
    roots.add(server.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "ring is the provider that the crate builds with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config.unwrap().with_root_certificates(roots);
    assert!(!healthy_over_tls(&node, &config.clone().with_no_client_auth()).await);

    let key = PrivateKeyDer::try_from(client.signing_key.serialize_der()).unwrap();
    let config = config.with_client_auth_cert(vec![client.cert.der().clone()], key).unwrap();
    for resumed in [0, 1] {
        assert!(healthy_over_tls(&node, &config).await);
        assert_eq!(node.counts().resumed_handshakes(), resumed);
    }
}

#[tokio::test]
async fn unusable_tls_settings_are_refused_at_the_start() {
    let one = || TestCluster::builder().nodes(1);
    let error = one().tls("junk", "junk").start().await.unwrap_err();
    assert!(error.to_string().contains("no PEM certificate"), "{error}");
    let error = one().require_client_certificate("junk").start().await.unwrap_err();
    assert!(error.to_string().contains("need TLS"), "{error}");
}
