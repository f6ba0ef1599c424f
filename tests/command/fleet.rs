//! The proxy in front of a plain HTTP or gRPC fleet.

use std::future::poll_fn;

use alternator_lb::Ring;
use bytes::Bytes;
use h2::client::SendRequest;
use http::Request;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::server::TcpIncoming;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::common::{RawReply, RawServer};
use crate::process::{Proxy, get, text};

#[tokio::test]
async fn the_key_comes_from_a_header_or_a_part_of_the_path() {
    let mut servers = Vec::new();
    for number in 0..3 {
        servers.push(
            RawServer::always(RawReply::new(
                200,
                &[("keep-alive", "timeout=60")],
                number.to_string(),
            ))
            .await,
        );
    }
    let nodes: Vec<_> = servers.iter().map(RawServer::endpoint).collect();
    let (ring, flags) = (
        Ring::new().layout(&nodes),
        nodes.iter().map(|node| format!(" --node {node}")).collect::<String>(),
    );
    for source in ["--key-segment 2 --strategy ring", "--key_header x-product"] {
        let proxy =
            Proxy::start(&format!("--hedge off --host shop.example {source} {flags}")).await;
        for key in (0..12).map(|key| key.to_string()) {
            let mut request = get(&format!("/products/{key}/reviews"));
            request.headers_mut().insert("x-product", key.parse().unwrap());
            let response = proxy.send(request).await;
            assert_eq!(text(&response), ring.owner(&key).unwrap().to_string());
            assert!(!response.headers().contains_key("keep-alive"));
        }
    }
    assert!(
        servers
            .iter()
            .flat_map(RawServer::requests)
            .all(|it| it.header("host") == Some("shop.example"))
    );
}

#[tokio::test]
async fn grpc_calls_and_streams_pass_and_a_dead_node_is_hidden() {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (live, (reporter, service)) =
        (incoming.local_addr().unwrap(), tonic_health::server::health_reporter());
    tokio::spawn(
        tonic::transport::Server::builder().add_service(service).serve_with_incoming(incoming),
    );
    let dead = alternator_lb::testing::TestCluster::start(1).await.unwrap();
    dead.node(0).kill().await;
    let proxy = Proxy::start(&format!("--nodes {live},{}", dead.seed())).await;

    let channel =
        tonic::transport::Endpoint::try_from(format!("http://{}", proxy.address)).unwrap();
    let mut client = HealthClient::new(channel.connect().await.unwrap());
    for _ in 0..4 {
        client.check(HealthCheckRequest::default()).await.unwrap();
    }
    let mut watch = client.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status, 1);
    reporter.set_service_status("", tonic_health::ServingStatus::NotServing).await;
    assert_eq!(watch.message().await.unwrap().unwrap().status, 2);
}

async fn http2_caller(proxy: &Proxy) -> SendRequest<Bytes> {
    let stream = TcpStream::connect(&proxy.address).await.unwrap();
    let (sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    sender
}

#[tokio::test]
async fn split_cookies_are_joined_and_large_headers_pass() {
    let node = RawServer::always(RawReply::ok("")).await;
    let proxy = Proxy::start(&format!("--nodes {}", node.endpoint())).await;
    let request = Request::get("http://shop/").header("cookie", "a=1").header("cookie", "b=2");
    let request = request.header("x-token", "t".repeat(30_000)).body(()).unwrap();
    let (response, _) = http2_caller(&proxy).await.send_request(request, true).unwrap();
    assert_eq!(response.await.unwrap().status(), 200);
    assert!(node.requests().iter().any(|it| it.header("cookie") == Some("a=1; b=2")));
}

#[tokio::test]
async fn many_streams_that_the_node_does_not_read_block_no_other_call() {
    let node = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let proxy = Proxy::start(&format!("--nodes h2c://{}", node.local_addr().unwrap())).await;
    let serve = async |stream| {
        let mut builder = h2::server::Builder::new();
        let handshake =
            builder.initial_connection_window_size(1 << 30).handshake::<_, Bytes>(stream);
        let (mut connection, mut unread) = (handshake.await?, Vec::new());
        while let Some((request, mut respond)) = connection.accept().await.transpose()? {
            if request.uri().path() == "/unread" {
                unread.push((request, respond));
                continue;
            }
            tokio::spawn(async move {
                request.into_body().data().await;
                respond.send_response(http::Response::new(()), true)
            });
        }
        Ok::<_, h2::Error>(())
    };
    tokio::spawn(async move {
        loop {
            tokio::spawn(serve(node.accept().await.unwrap().0));
        }
    });
    let (mut caller, mut open) = (http2_caller(&proxy).await, Vec::new());
    let mut post = async |path: &str, size| {
        let request = Request::post(format!("http://shop/{path}")).body(()).unwrap();
        poll_fn(|context| caller.poll_ready(context)).await.unwrap();
        let (response, mut body) = caller.send_request(request, false).unwrap();
        body.send_data(vec![0; size].into(), false).unwrap();
        (response, body)
    };
    for number in 0..300 {
        open.push(post("unread", if number < 8 { 4 << 20 } else { 0 }).await);
    }
    assert_eq!(post("read", 5).await.0.await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_caller_that_stops_reading_loses_its_place() {
    let node = RawServer::always(RawReply::endless()).await;
    let limits = "--max-callers 1 --caller-idle-timeout 500ms";
    let proxy = Proxy::start(&format!("--nodes {} {limits}", node.endpoint())).await;
    let mut callers = Vec::new();
    for _ in 0..2 {
        let mut caller = TcpStream::connect(&proxy.address).await.unwrap();
        caller.write_all(b"GET / HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
        let mut first = [0];
        assert_eq!((caller.peek(&mut first).await.unwrap(), &first), (1, b"H"));
        callers.push(caller);
    }
}
