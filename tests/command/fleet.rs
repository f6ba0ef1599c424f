//! The proxy in front of a plain HTTP or gRPC fleet.

use alternator_lb::Ring;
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
    for source in ["--key-segment 2", "--key-header x-product"] {
        let proxy = Proxy::start(&format!(
            "--strategy ring --hedge=off --host shop.example {source} {flags}"
        ))
        .await;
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
