//! Balancing over the user's own HTTP client.

use std::convert::Infallible;
use std::time::Duration;

use alternator_lb::testing::{Fault, TestCluster};
use alternator_lb::{BalanceLayer, Channel, Endpoint};
use futures_util::future::join_all;
use http::{Request, Response};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::limit::ConcurrencyLimit;
use tower_layer::Layer;
use tower_service::Service;

use crate::common::{endpoints, eventually};

/// Three nodes, of which one is dead and one is hung.
async fn troubled() -> (TestCluster, BalanceLayer) {
    let cluster = TestCluster::start(3).await.unwrap();
    let layer = Channel::builder(endpoints(&cluster)).connect_layer().await.unwrap();
    cluster.node(0).kill().await;
    cluster.node(1).set_fault(Fault::Hung);
    (cluster, layer)
}

fn nodes_out(layer: &BalanceLayer) -> usize {
    layer.stats().nodes.iter().filter(|node| node.state.symptom().is_some()).count()
}

#[tokio::test]
async fn the_layer_hides_dead_and_hung_nodes_from_reads() {
    let (cluster, layer) = troubled().await;
    let mut service = layer.layer(Client::builder(TokioExecutor::new()).build_http());
    eventually(async || {
        let response = service.call(Request::get("/").body(String::new()).unwrap()).await.unwrap();
        assert_eq!(response.body().delivery().unwrap().endpoint(), &endpoints(&cluster)[2]);
        assert!(response.into_body().bytes().await.unwrap().starts_with(b"healthy"));
        nodes_out(&layer) == 2
    })
    .await;
}

#[tokio::test]
async fn a_write_moves_only_if_no_connection_was_made() {
    let cluster = TestCluster::start(2).await.unwrap();
    let layer = Channel::builder(endpoints(&cluster)).connect_layer().await.unwrap();
    let mut service = layer.layer(Client::builder(TokioExecutor::new()).build_http());
    let post = || {
        Request::post("/")
            .header("x-amz-target", "DynamoDB_20120810.ListTables")
            .body("{}".to_owned())
            .unwrap()
    };
    cluster.node(0).kill().await;
    for _ in 0..4 {
        service.call(post()).await.unwrap();
    }
    cluster.on_request(|_| Some(Fault::ApplyThenDisconnect));
    assert!(!service.call(post()).await.unwrap_err().is_safe_to_resend());
    assert_eq!(cluster.requests(), [0, 5]);
}

#[tokio::test(start_paused = true)]
async fn an_inner_service_that_is_not_ready_is_waited_for() {
    let nodes = Endpoint::parse_list("127.0.0.1:1, 127.0.0.1:2").unwrap();
    let layer = Channel::builder(nodes).connect_layer().await.unwrap();
    let slow = tower::service_fn(async |_| {
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok::<_, Infallible>(Response::new("done".to_owned()))
    });
    let mut service = layer.layer(ConcurrencyLimit::new(slow, 1));
    let calls = (0..4).map(|_| service.call(Request::post("/").body(String::new()).unwrap()));
    let start = tokio::time::Instant::now();
    for response in join_all(calls).await {
        assert_eq!(response.unwrap().into_body().bytes().await.unwrap(), "done");
    }
    assert_eq!(start.elapsed(), Duration::from_millis(4));
}

#[cfg(feature = "reqwest-middleware")]
#[tokio::test]
async fn the_middleware_balances_one_host_and_passes_others_through() {
    let (cluster, layer) = troubled().await;
    let middleware =
        alternator_lb::BalanceMiddleware::new("Catalog.invalid", layer.clone()).unwrap();
    let inner = reqwest::Client::builder().no_proxy().build().unwrap();
    let client = reqwest_middleware::ClientBuilder::new(inner).with(middleware).build();
    eventually(async || {
        let response = client.get("http://catalog.invalid/").send().await.unwrap();
        assert_eq!(response.url().as_str(), "http://catalog.invalid/");
        let delivery = response.extensions().get::<alternator_lb::Delivery>().unwrap();
        assert_eq!(delivery.endpoint(), &endpoints(&cluster)[2]);
        assert!(response.text().await.unwrap().starts_with("healthy"));
        nodes_out(&layer) == 2
    })
    .await;
    assert!(client.get(cluster.node(0).url()).send().await.unwrap_err().is_connect());
    assert!(alternator_lb::BalanceMiddleware::new("http://catalog", layer).is_err());
}
