//! Discovery against a real API server. It refuses loopback addresses in an EndpointSlice, so pod
//! `n` is listed as 192.0.2.n and translated to node `n` of a test cluster.

mod control_plane;

use std::process::Command;
use std::time::Duration;

use alternator_lb::testing::{TestCluster, wait_until};
use alternator_lb::{Client, Endpoint, Kubernetes};
use http::{Method, Request};
use serde_json::{Value, json};

use self::control_plane::ControlPlane;
use crate::process::{Process, free_port, scratch};

const MANUAL: &str = include_str!("../../../docs/discovery.md");
const SIDECAR_MANUAL: &str = include_str!("../../../docs/sidecar.md");
const SLICES: &str = "/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices";
const RBAC: &str = "/apis/rbac.authorization.k8s.io/v1/namespaces/shop";

fn pod(number: usize, conditions: Value) -> Value {
    json!({
        "addresses": [format!("192.0.2.{number}")],
        "conditions": conditions,
        "zone": format!("zone-{number}"),
        "nodeName": format!("worker-{number}"),
    })
}

fn ready(number: usize) -> Value {
    pod(number, json!({"ready": true}))
}

/// Creates or replaces the slice `name` of the service that the name starts with.
async fn put_slice(api: &ControlPlane, name: &str, family: &str, pods: &[Value]) {
    let service = name.split('-').next();
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": {"name": name, "labels": {"kubernetes.io/service-name": service}},
        "addressType": family,
        "ports": [{"name": "metrics", "port": 9090}, {"name": "http", "port": 8080}],
        "endpoints": pods,
    });
    let (path, slice) = (format!("{SLICES}/{name}"), slice.to_string());
    if api.request(Method::POST, SLICES, &slice).await.is_err() {
        api.request(Method::PUT, &path, &slice).await.unwrap();
    }
}

fn yaml_in(manual: &str) -> &str {
    let (_, yaml) = manual.split_once("```yaml\n").unwrap();
    yaml.split_once("```").unwrap().0
}

async fn apply_the_manuals_rbac(api: &ControlPlane) {
    let (role, binding) = yaml_in(MANUAL).split_once("---\n").unwrap();
    for (kind, manifest) in [("roles", role), ("rolebindings", binding)] {
        api.request(Method::POST, &format!("{RBAC}/{kind}"), manifest).await.unwrap();
    }
}

/// Waits until exactly these pods are listed, and checks that requests reach them and no others.
async fn expect_pods(client: &Client, nodes: &TestCluster, pods: &[usize]) {
    let ids: Vec<_> = pods.iter().map(|pod| format!("http://192.0.2.{pod}:8080")).collect();
    wait_until(|| client.membership().nodes().iter().map(Endpoint::id).eq(&ids)).await;
    nodes.reset_counts();
    for _ in 0..20 {
        let response = client.send(Request::get("/localnodes").body("").unwrap()).await;
        assert!(response.unwrap().status().is_success());
    }
    let reached = nodes.nodes().into_iter().filter(|node| node.counts().polls() > 0);
    assert_eq!(reached.map(|node| node.index()).collect::<Vec<_>>(), pods);
}

#[tokio::test]
#[ignore = "needs kube-apiserver and etcd: run tests/interop/run"]
async fn pods_are_followed_with_the_documented_role_and_through_a_restart() {
    let mut api = ControlPlane::start().await;
    let namespace = r#"{"metadata": {"name": "shop"}}"#;
    api.request(Method::POST, "/api/v1/namespaces", namespace).await.unwrap();
    let pods = [ready(1), ready(2), pod(3, json!({"ready": false}))];
    put_slice(&api, "products-a", "IPv4", &pods).await;
    put_slice(&api, "products-six", "IPv6", &[json!({"addresses": ["2001:db8::1"]})]).await;
    put_slice(&api, "reviews-a", "IPv4", &[ready(5)]).await;

    let nodes = TestCluster::start(6).await.unwrap();
    let urls: Vec<Endpoint> =
        nodes.nodes().iter().map(|node| node.url().parse().unwrap()).collect();
    let pods = Kubernetes::new(api.client("checkout").unwrap(), "products").port_name("http");
    let client = Client::builder(pods)
        .translate_addresses(move |pod| {
            // Whatever is listed, only loopback is dialled.
            let number = pod.host().strip_prefix("192.0.2.").unwrap_or("0");
            Some(urls[number.parse::<usize>().unwrap()].clone())
        })
        .idle_refresh_interval(Duration::from_secs(3600))
        .connect_lazy()
        .unwrap();
    let error = || client.stats().discovery.last_error;

    wait_until(|| error().is_some()).await;
    let refusal = error().unwrap();
    assert!(refusal.contains("cannot list") && refusal.contains("HTTP 403"), "{refusal}");
    apply_the_manuals_rbac(&api).await;
    expect_pods(&client, &nodes, &[1, 2]).await;
    let first = &client.membership().nodes()[0];
    assert_eq!((first.zone(), first.machine()), (Some("zone-1"), Some("worker-1")));

    let terminating = pod(1, json!({"ready": false, "serving": true, "terminating": true}));
    put_slice(&api, "products-a", "IPv4", &[terminating, ready(2), ready(3)]).await;
    put_slice(&api, "products-b", "IPv4", &[ready(4)]).await;
    expect_pods(&client, &nodes, &[2, 3, 4]).await;

    api.kill_api_server().await;
    wait_until(|| error().is_some()).await;
    expect_pods(&client, &nodes, &[2, 3, 4]).await;

    api.start_api_server().await;
    wait_until(|| error().is_none()).await;
    api.request(Method::DELETE, &format!("{SLICES}/products-a"), "").await.unwrap();
    expect_pods(&client, &nodes, &[4]).await;
}

#[tokio::test]
#[ignore = "needs kube-apiserver and etcd: run tests/interop/run"]
async fn the_proxy_follows_the_pods_of_a_service() {
    let api = ControlPlane::start().await;
    let namespace = r#"{"metadata": {"name": "shop"}}"#;
    api.request(Method::POST, "/api/v1/namespaces", namespace).await.unwrap();
    apply_the_manuals_rbac(&api).await;

    let (nodes, port) = (TestCluster::start(3).await.unwrap(), free_port());
    let mut command = Command::new(env!("CARGO_BIN_EXE_alternator-lb"));
    command.env_clear().args(["proxy", "--listen", &format!("127.0.0.1:{port}")]);
    command.args(["--kubernetes-service", "products", "--kubernetes-port-name", "http"]);
    command.arg("--kubeconfig").arg(api.kubeconfig("checkout"));
    for pod in [1, 2] {
        let translation = format!("192.0.2.{pod}:8080={}", nodes.node(pod).url());
        command.args(["--translate-addresses", &translation]);
    }
    let mut proxy = Process::spawn(&mut command, &scratch("proxy"));
    proxy.wait_for_port(port).await;
    let address: Endpoint = format!("127.0.0.1:{port}").parse().unwrap();
    let caller = Client::builder(vec![address]).connect().await.unwrap();

    for pod in [1, 2] {
        put_slice(&api, "products-a", "IPv4", &[ready(pod)]).await;
        let reach = async {
            while nodes.node(pod).counts().polls() == 0 {
                caller.send(Request::get("/localnodes").body("").unwrap()).await.unwrap();
            }
        };
        tokio::time::timeout(Duration::from_secs(60), reach).await.unwrap();
    }
    assert_eq!(nodes.node(0).counts().polls(), 0);
}

#[tokio::test]
#[ignore = "needs kube-apiserver and etcd: run tests/interop/run"]
async fn the_documented_sidecar_is_valid() {
    let api = ControlPlane::start().await;
    let namespace = r#"{"metadata": {"name": "shop"}}"#;
    api.request(Method::POST, "/api/v1/namespaces", namespace).await.unwrap();

    let path = "/apis/apps/v1/namespaces/shop/deployments?dryRun=All&fieldValidation=Strict";
    let manifest = yaml_in(SIDECAR_MANUAL);
    api.request(Method::POST, path, manifest).await.unwrap();
    let misspelt = manifest.replace("startupProbe", "startProbe");
    assert!(api.request(Method::POST, path, &misspelt).await.is_err());
}
