//! Balancing over the user's own HTTP client.

use std::convert::Infallible;
use std::future::Pending;
use std::task::{Context, Poll};
use std::time::Duration;

use alternator_lb::testing::{Fault, TestCluster};
use alternator_lb::{BalanceLayer, Channel, ChannelBuilder, Endpoint, RequestBody};
use futures_util::future::join_all;
use http::{Request, Response, Version};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tokio::time::{sleep, timeout};
use tower::limit::ConcurrencyLimit;
use tower_layer::Layer;
use tower_service::Service;

use crate::common::{endpoints, eventually};
use crate::nodes::{MILLISECOND, SECOND};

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

/// Three nodes that are never dialled, since the inner service answers for them.
fn undialled(scheme: &str) -> ChannelBuilder<Vec<Endpoint>> {
    let node = |port| format!("{scheme}://127.0.0.1:{port}").parse().unwrap();
    Channel::builder((1..=3).map(node).collect::<Vec<_>>())
}

#[tokio::test(start_paused = true)]
async fn reads_on_a_hung_node_give_up_their_places_in_an_inner_limit() {
    for (limit, at_once) in [(1, 3), (4, 12), (4, 30), (16, 60)] {
        let layer = undialled("http").connect_layer().await.unwrap();
        let first_hangs = tower::service_fn(async |request: Request<RequestBody>| {
            sleep(if request.uri().port_u16() == Some(1) { 3600 * SECOND } else { MILLISECOND })
                .await;
            Ok::<_, Infallible>(Response::new(String::new()))
        });
        let mut service = layer.layer(ConcurrencyLimit::new(first_hangs, limit));
        let calls = join_all((0..at_once).map(|_| service.call(Request::new(String::new()))));
        let replies = timeout(15 * SECOND, calls).await.expect("reads wait for the hung node");
        assert!(replies.iter().all(Result::is_ok), "{limit}, {at_once}");
    }
}

/// A service that never gets a request.
#[derive(Clone)]
struct Unready(Poll<Result<(), &'static str>>);

impl Service<Request<RequestBody>> for Unready {
    type Response = Response<String>;
    type Error = &'static str;
    type Future = Pending<Result<Response<String>, &'static str>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), &'static str>> {
        self.0
    }

    fn call(&mut self, _: Request<RequestBody>) -> Self::Future {
        panic!("called while not ready")
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_the_inner_service_never_took_has_not_run_and_blames_no_node() {
    for readiness in [Poll::Pending, Poll::Ready(Err("the worker has ended"))] {
        let layer = undialled("http").deadline(SECOND).connect_layer().await.unwrap();
        let mut service = layer.layer(Unready(readiness));
        for _ in 0..20 {
            let error = service.call(Request::post("/").body(String::new()).unwrap()).await;
            assert!(!error.unwrap_err().may_have_run());
        }
        assert!(layer.stats().nodes.iter().all(|node| node.failures == 0), "{readiness:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_http2_would_forbid_is_left_out_and_https_is_never_downgraded() {
    let echo_host = tower::service_fn(async |request: Request<RequestBody>| {
        let host = request.headers().get("host").map(|host| host.to_str().unwrap().to_owned());
        Ok::<_, Infallible>(Response::new(host.unwrap_or_default()))
    });
    for (scheme, configured, version, url, sent) in [
        ("http", None, Version::HTTP_11, "http://user@shop/", Some("shop")),
        ("http", Some("named"), Version::HTTP_11, "http://shop/", Some("named")),
        ("http", Some("named"), Version::HTTP_2, "http://shop/", Some("")),
        ("h2c", None, Version::HTTP_11, "http://shop/", Some("")),
        ("https", None, Version::HTTP_11, "https://shop/", Some("")),
        ("https", Some("named"), Version::HTTP_11, "https://shop/", Some("named")),
        ("http", None, Version::HTTP_11, "https://shop/", None),
    ] {
        let builder = configured.into_iter().fold(undialled(scheme), ChannelBuilder::host);
        let mut service = builder.connect_layer().await.unwrap().layer(echo_host);
        let request = Request::get(url).version(version).body(String::new()).unwrap();
        match service.call(request).await {
            Ok(reply) => assert_eq!(reply.into_body().bytes().await.unwrap(), sent.unwrap()),
            Err(error) => assert!(sent.is_none() && error.to_string().contains("without TLS")),
        }
    }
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
