//! The proxy between a client and the test cluster. `tests/interop/run` adds boto3 and the binary.

use std::sync::mpsc;
use std::time::Duration;

use alternator_lb::testing::{Fault, TestCluster, TestClusterBuilder};
use alternator_lb::{Alternator, Credentials, Retry};
use clap::Parser;
use http::{Request, StatusCode};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::dynamodb::MAX_REQUEST_BYTES;
use crate::options::Options;

struct Scene {
    cluster: TestCluster,
    proxy: String,
    /// Talks to the proxy alone, and never resends.
    client: Alternator,
}

fn key(id: &str) -> Credentials {
    Credentials::new(id, "secret")
}

impl Scene {
    async fn start(cluster: TestClusterBuilder, flags: &str, own_key: Option<Credentials>) -> Self {
        let cluster = cluster.table("pages", "id").start().await.unwrap();
        let line = format!("proxy --listen 127.0.0.1:0 --seed {} {flags}", cluster.seed());
        let options = Options::try_parse_from(line.split_whitespace()).unwrap();
        let listener = TcpListener::bind(&options.listen).await.unwrap();
        let proxy = listener.local_addr().unwrap().to_string();
        tokio::spawn(crate::serve(listener, options.connect(own_key).await.unwrap()));

        let client = Alternator::builder().seed(&proxy).without_discovery();
        let client = client.credentials(key("caller")).retry(Retry::new().max_attempts(1));
        let client = client.connect().await.unwrap();
        Self { cluster, proxy, client }
    }

    async fn plain(nodes: usize) -> Self {
        Self::start(TestCluster::builder().nodes(nodes), "", None).await
    }

    async fn add(&self) -> Result<Value, alternator_lb::Error> {
        let request = json!({
            "TableName": "pages",
            "Key": home(),
            "UpdateExpression": "ADD visits :one",
            "ExpressionAttributeValues": {":one": {"N": "1"}},
        });
        self.client.call("UpdateItem", &request).await
    }

    /// The nodes that get a run of writes to one item.
    async fn coordinators(&self) -> Vec<usize> {
        self.cluster.reset_counts();
        for _ in 0..24 {
            self.add().await.unwrap();
        }
        let requests = self.cluster.requests().into_iter().enumerate();
        requests.filter(|&(_, count)| count > 0).map(|(node, _)| node).collect()
    }

    /// Writes until the proxy has learnt enough for the coordinators to be as `expected`.
    async fn settle(&self, expected: impl Fn(&[usize]) -> bool) {
        let learning = async { while !expected(&self.coordinators().await) {} };
        tokio::time::timeout(Duration::from_secs(60), learning).await.unwrap();
    }
}

fn home() -> Value {
    json!({"id": {"S": "home"}})
}

fn guarded(nodes: usize) -> TestClusterBuilder {
    let cluster = TestCluster::builder().nodes(nodes);
    cluster.credentials("caller", "secret").credentials("proxy", "secret")
}

#[tokio::test]
async fn requests_keep_their_host_and_signature_on_every_node() {
    let scene = Scene::start(guarded(3), "", None).await;
    let (hosts, seen) = mpsc::channel();
    scene.cluster.on_request(move |request| {
        hosts.send(request.headers()["host"].clone()).unwrap();
        None
    });
    assert_eq!(scene.coordinators().await, [0, 1, 2]);
    assert_eq!(seen.try_iter().collect::<Vec<_>>(), [scene.proxy.as_str(); 24]);
}

#[tokio::test]
async fn a_write_that_may_have_run_gets_a_status_that_clients_do_not_retry() {
    let scene = Scene::plain(3).await;
    for fault in [Fault::ApplyThenInternalError, Fault::ApplyThenDisconnect] {
        scene.cluster.on_request(move |_| Some(fault));
        let error = scene.add().await.unwrap_err();
        let reply = error.service_error().unwrap();
        assert_eq!(reply.status(), StatusCode::BAD_REQUEST);
        assert_eq!(reply.code(), "InternalServerError");
        let is_the_proxys_own = reply.message().contains("the outcome is unknown");
        assert_eq!(is_the_proxys_own, fault == Fault::ApplyThenDisconnect, "{error}");
    }
    assert_eq!(scene.cluster.item("pages", &home()).unwrap()["visits"]["N"], "2");
}

#[tokio::test]
async fn a_write_that_reached_no_node_gets_a_status_that_clients_retry() {
    let scene = Scene::plain(1).await;
    scene.cluster.node(0).kill().await;
    let error = scene.add().await.unwrap_err();
    let reply = error.service_error().unwrap();
    assert_eq!(reply.status(), StatusCode::SERVICE_UNAVAILABLE);
    assert_eq!(reply.code(), "ServiceUnavailable");
}

#[tokio::test]
async fn an_oversized_request_is_refused() {
    let scene = Scene::plain(1).await;
    let request = Request::post("/").body(vec![b' '; MAX_REQUEST_BYTES + 1]).unwrap();
    let response = scene.client.send(request).await.unwrap();
    assert_eq!(response.status(), StatusCode::PAYLOAD_TOO_LARGE);
    assert_eq!(scene.cluster.counts().requests(), 0);
}

#[tokio::test]
async fn a_rack_falls_back_to_its_datacenter() {
    for (flags, preferred, fallback) in [
        ("--rack b", &[1][..], [0]),
        ("--datacenter west --rack b", &[3], [2]),
        ("--datacenter west", &[2, 3], [2]),
    ] {
        let east = TestCluster::builder().rack("east", "a", 1).rack("east", "b", 1);
        let scene = Scene::start(east.rack("west", "a", 1).rack("west", "b", 1), flags, None).await;
        scene.settle(|nodes| nodes == preferred).await;
        for node in [1, 3] {
            scene.cluster.node(node).unlist();
        }
        scene.settle(|nodes| nodes == fallback).await;
    }
}

#[tokio::test]
async fn affinity_needs_no_key_of_its_own_when_the_partition_key_is_named() {
    let flags = "--affinity any-write --placement official --partition-key pages=id";
    let scene = Scene::start(guarded(4), flags, None).await;
    assert_eq!(scene.coordinators().await.len(), 1);
}

#[tokio::test]
async fn the_proxys_key_describes_tables_and_signs_for_no_caller() {
    let scene = Scene::start(guarded(4), "--affinity rmw", Some(key("proxy"))).await;
    scene.settle(|nodes| nodes.len() == 1).await;

    let stranger = Alternator::builder().seed(&scene.proxy).without_discovery();
    let stranger = stranger.connect().await.unwrap();
    let request = json!({"TableName": "pages", "Key": home()});
    let error = stranger.call::<Value>("GetItem", &request).await.unwrap_err();
    assert_eq!(error.service_error().unwrap().code(), "MissingAuthenticationTokenException");
}

#[tokio::test]
async fn token_aware_requests_go_to_the_replicas() {
    let scene = Scene::start(TestCluster::builder().nodes(8), "--token-aware", None).await;
    scene.settle(|nodes| nodes.len() <= 3).await;
}
