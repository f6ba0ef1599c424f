//! The host, base path and headers that every request of a client gets.

use alternator_lb::{HealthCheck, Rollout};
use http::Request;

use crate::common::{assert_mentions, eventually};
use crate::service::*;

#[tokio::test(start_paused = true)]
async fn they_reach_requests_checks_and_the_old_balancer() {
    let service = Service::simulated(2, |_| async { status(200) });
    let builder = alternator_lb::Client::builder(service.endpoints[..1].to_vec())
        .environment(service.environment.clone())
        .rollout(Rollout::new(service.endpoints[1].clone()))
        .health_check(HealthCheck::get("/healthz"));
    let builder = builder.host("shop.example").base_path("api/v2/").default_header("X-Team", "a");
    let client = builder.connect().await.unwrap();
    eventually(async || service.seen().len() == 1).await;
    client.send(request(http::Method::GET, "/items?id=1")).await.unwrap();

    let seen = service.seen();
    let targets: Vec<_> = seen.iter().map(|seen| (seen.node, seen.path.as_str())).collect();
    assert_eq!(targets, [(0, "/api/v2/healthz"), (1, "/api/v2/items?id=1")]);
    assert!(seen.iter().all(|seen| seen.host == "shop.example" && seen.headers["x-team"] == "a"));
}

#[tokio::test(start_paused = true)]
async fn a_node_with_virtual_hosts_returns_through_its_probe() {
    let service = Service::simulated(2, |seen| async move {
        let fails = seen.node == 0 && seen.number < 40 && seen.path == "/";
        status(if seen.host != "shop.example" {
            404
        } else if fails {
            500
        } else {
            200
        })
    });
    let client =
        service.builder().host("shop.example").probe_path("/ready").connect().await.unwrap();
    for is_out in [true, false] {
        eventually(async || {
            client.send(get()).await.unwrap();
            client.stats().nodes[0].state.symptom().is_some() == is_out
        })
        .await;
    }
    assert!(service.seen().iter().any(|seen| seen.path == "/ready"));
}

#[tokio::test(start_paused = true)]
async fn a_requests_own_host_and_headers_win() {
    let service = Service::simulated(1, |_| async { status(200) });
    let builder = service.builder().host("shop.example").default_header("x-team", "a");
    let own = Request::get("http://other.example/").header("x-team", "b").body("").unwrap();
    builder.connect().await.unwrap().send(own).await.unwrap();
    let seen = &service.seen()[0];
    assert_eq!(seen.host, "other.example");
    assert!(seen.headers.get_all("x-team").iter().eq(["b"]));
}

#[tokio::test(start_paused = true)]
async fn bad_ones_are_refused_by_name_and_without_their_values() {
    let service = Service::simulated(1, |_| async { status(200) });
    let builder = || service.builder();
    for (builder, name) in [
        (builder().host("http://shop.example"), "`host`"),
        (builder().host("a").default_header("Host", "b"), "`host`"),
        (builder().base_path("/a?b"), "`base_path`"),
        (builder().default_header("a b", "secret"), "`default_header`"),
        (builder().default_header("a", "secret\r\nb: c"), "`default_header`"),
        (builder().default_header("Content-Length", "1"), "`default_header`"),
    ] {
        let error = builder.connect_lazy().unwrap_err();
        assert!(!error.to_string().contains("secret"));
        assert_mentions(error, &[name]);
    }
}
