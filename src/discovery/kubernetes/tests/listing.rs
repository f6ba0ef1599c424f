//! Which pods are listed, and how they are spelt.

use std::convert::identity;
use std::time::Duration;

use serde_json::{Value, json};

use super::api_server::ApiServer;
use super::{slice, with};
use crate::{Discover, Kubernetes};

/// The ids that are listed, or the error.
async fn list(slices: &[Value], configure: impl FnOnce(Kubernetes) -> Kubernetes) -> String {
    let server = ApiServer::with(slices.to_vec());
    match configure(server.discovery("products")).discover().await {
        Ok(nodes) => nodes.iter().map(|node| node.id()).collect::<Vec<_>>().join(" "),
        Err(error) => error.to_string(),
    }
}

#[tokio::test]
async fn only_ready_pods_that_no_slice_calls_terminating_are_listed() {
    let pod = |ip: &str, conditions: Value| json!({"addresses": [ip], "conditions": conditions});
    let pods = json!([
        pod("192.0.2.1", json!({"ready": true, "serving": false})),
        pod("192.0.2.2", json!({})),
        pod("192.0.2.3", json!({"ready": false, "serving": true})),
        pod("192.0.2.4", json!({"ready": true, "terminating": true})),
        pod("192.0.2.5", json!({"ready": false, "terminating": true})),
        {"addresses": ["192.0.2.6", "192.0.2.7"]},
    ]);
    let slices =
        [with(slice("a", &[]), "endpoints", pods), slice("b", &["192.0.2.1", "192.0.2.5"])];
    assert_eq!(
        list(&slices, identity).await,
        "http://192.0.2.1:80 http://192.0.2.2:80 http://192.0.2.6:80"
    );
}

#[tokio::test]
async fn pod_names_can_be_ids_also_while_a_pod_moves() {
    let pods = json!([
        {"addresses": ["192.0.2.1"], "targetRef": {"kind": "Pod", "name": "cache-0"}},
        {"addresses": ["192.0.2.2"], "targetRef": {"kind": "Pod", "name": "cache-0"}},
        {"addresses": ["192.0.2.3"], "hostname": "cache-1"},
        {"addresses": ["192.0.2.4"]},
    ]);
    let slices = [with(slice("a", &[]), "endpoints", pods)];
    let ids = list(&slices, Kubernetes::pod_names_as_ids).await;
    assert_eq!(ids, "cache-0 cache-0 cache-1 http://192.0.2.4:80");
    assert!(!list(&slices, identity).await.contains("cache"));
}

#[tokio::test]
async fn pods_carry_their_zone_and_node_name() {
    let pods = json!([{"addresses": ["192.0.2.1"], "zone": "eu-1a", "nodeName": "worker-7"}]);
    let server = ApiServer::with([with(slice("a", &[]), "endpoints", pods)]);
    let nodes = server.discovery("products").discover().await.unwrap();
    assert_eq!((nodes[0].zone(), nodes[0].machine()), (Some("eu-1a"), Some("worker-7")));
}

#[tokio::test]
async fn a_named_port_may_have_another_number_in_each_slice() {
    let ports = |web| json!([{"name": "admin", "port": 9}, {"name": "web", "port": web}]);
    let slices = [
        with(slice("old", &["192.0.2.1"]), "ports", ports(8080)),
        with(slice("new", &["192.0.2.2"]), "ports", ports(9090)),
    ];
    assert_eq!(
        list(&slices, |pods| pods.port_name("web")).await,
        "http://192.0.2.1:8080 http://192.0.2.2:9090"
    );
    assert_eq!(
        list(&slices, |pods| pods.target_port(7)).await,
        "http://192.0.2.1:7 http://192.0.2.2:7"
    );
    assert_eq!(
        list(&slices, |pods| pods.port_name("http")).await,
        r#"service shop/products: no TCP port is named "http", only ["admin", "web"]"#
    );
    let unchosen = list(&slices, identity).await;
    assert!(unchosen.contains(r#"["admin", "web"]; choose with `port_name`"#), "{unchosen}");
}

#[tokio::test]
async fn the_scheme_follows_the_only_tcp_port_unless_it_is_set() {
    let ports = json!([
        {"name": "quic", "port": 443, "protocol": "UDP"},
        {"name": "grpc", "port": 50, "protocol": "TCP", "appProtocol": "kubernetes.io/h2c"},
    ]);
    let slices = [with(slice("a", &["192.0.2.1"]), "ports", ports)];
    assert_eq!(list(&slices, identity).await, "h2c://192.0.2.1:50");
    assert_eq!(list(&slices, |pods| pods.scheme("https")).await, "https://192.0.2.1:50");
}

#[tokio::test]
async fn a_dual_stack_pod_is_listed_once_in_the_spelling_of_the_api() {
    let ipv6 = with(slice("six", &["2001:DB8:0::1"]), "addressType", json!("IPv6"));
    let both = [slice("four", &["192.0.2.1"]), ipv6];
    assert_eq!(list(&both, identity).await, "http://192.0.2.1:80");
    assert_eq!(list(&both, Kubernetes::prefer_ipv6).await, "http://[2001:DB8:0::1]:80");
    assert_eq!(list(&both[..1], Kubernetes::prefer_ipv6).await, "http://192.0.2.1:80");
    assert_eq!(list(&both[1..], identity).await, "http://[2001:DB8:0::1]:80");
}

#[tokio::test]
async fn unusable_slices_are_left_out_with_a_warning() {
    let server = ApiServer::with([
        slice("good", &["192.0.2.1"]),
        with(slice("named", &["db.example"]), "addressType", json!("FQDN")),
        with(slice("wide", &["192.0.2.2"]), "ports", json!([{"port": 65536}])),
        json!({"metadata": {"name": "placeholder"}, "endpoints": null, "ports": null}),
    ]);
    let mut pods = server.discovery("products");
    assert_eq!(super::hosts(&pods.discover().await.unwrap()), ["192.0.2.1"]);
    let warnings = pods.warnings();
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(warnings[0].ends_with(r#"left out: "db.example" is not an IP address"#));
    assert!(warnings[1].ends_with("the port must be a number from 1 to 65535"));
}

#[tokio::test]
async fn a_service_that_does_not_exist_is_named() {
    assert_eq!(
        list(&[], |pods| pods.namespace("shpo")).await,
        "service shpo/products: it has no EndpointSlice; check its name and namespace"
    );
}

#[tokio::test]
async fn an_invalid_setting_is_named_before_any_request() {
    let server = ApiServer::default();
    let pods = || server.discovery("products");
    for (mut pods, setting) in [
        (server.discovery("a,b=c"), "`service`"),
        (pods().namespace(""), "`namespace`"),
        (pods().scheme("ftp"), "`scheme`"),
        (pods().target_port(0), "`target_port`"),
        (pods().debounce(Duration::from_secs(2), Duration::ZERO), "`debounce`"),
        (pods().debounce(Duration::MAX, Duration::MAX), "`debounce`"),
    ] {
        let error = pods.discover().await.unwrap_err().to_string();
        assert!(error.contains(setting), "{error}");
    }
    assert!(server.requests().is_empty());
}
