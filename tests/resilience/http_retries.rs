//! Retries for plain HTTP services.

use std::future::{Ready, ready};
use std::time::Duration;

use alternator_lb::{ErrorKind, NodeState, RequestOptions, Retry, Ring};
use http::Method;
use tower_service::Service as _;

use crate::service::*;
use crate::workload::skip;

async fn first_answer_is(reply: impl Fn() -> Reply + Send + Sync + 'static) -> Service {
    Service::start(3, first_then_ok(reply)).await
}

fn first_then_ok(reply: impl Fn() -> Reply) -> impl Fn(Seen) -> Ready<Reply> {
    move |seen| ready(if seen.number == 0 { reply() } else { status(200) })
}

#[tokio::test]
async fn the_method_decides_what_is_replayed() {
    for (method, code, attempts) in [
        (Method::GET, 500, 2),
        (Method::PUT, 502, 2),
        (Method::DELETE, 503, 2),
        (Method::POST, 500, 1),
        (Method::POST, 503, 1),
        (Method::PATCH, 504, 1),
        (Method::POST, 429, 2),
        (Method::GET, 404, 1),
        (Method::GET, 501, 1),
    ] {
        let service = first_answer_is(move || status(code)).await;
        let response = service.client().await.send(request(method.clone(), "/")).await.unwrap();
        assert_eq!(response.body().delivery().attempts(), attempts, "{method} {code}");
        assert_eq!(
            response.body().delivery().endpoint(),
            &service.endpoints[service.seen().last().unwrap().node]
        );
        assert_eq!(
            response.body().delivery().outcome_is_unknown(),
            attempts == 1 && method != Method::GET
        );
        assert_eq!(response.status(), if attempts == 2 { 200 } else { code });
        assert_eq!(response.into_body().bytes().await.unwrap(), "body");
    }
}

#[tokio::test]
async fn options_travel_in_the_request_through_tower() {
    let service = first_answer_is(|| status(500)).await;
    let mut post = request(Method::POST, "/");
    post.extensions_mut().insert(RequestOptions::new().idempotent(true));
    assert_eq!(service.client().await.call(post).await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_honoured_in_both_forms() {
    let now = crate::common::wall_clock();
    let in_two_seconds = move || httpdate::fmt_http_date(now() + Duration::from_millis(2100));
    let services = [
        Service::simulated(3, first_then_ok(|| retry_after(429, "1"))),
        Service::simulated(3, first_then_ok(move || retry_after(429, &in_two_seconds()))),
    ];
    for service in services {
        let response = service.client().await.send(request(Method::POST, "/")).await.unwrap();
        let seen = service.seen();
        assert_eq!((response.status().as_u16(), seen.len()), (200, 2));
        assert!(seen[1].at - seen[0].at >= Duration::from_secs(1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_503_that_names_a_wait_is_waited_for_only_when_no_other_node_is_left() {
    for (nodes, waits) in [(3, false), (1, true)] {
        let service = Service::simulated(nodes, first_then_ok(|| retry_after(503, "1")));
        assert_eq!(service.client().await.send(get()).await.unwrap().status(), 200);
        let seen = service.seen();
        assert_eq!(seen[1].at - seen[0].at >= Duration::from_secs(1), waits);
    }
}

#[tokio::test]
async fn a_wait_beyond_the_deadline_returns_the_answer() {
    for wait in ["3600", "99999999999999999999999999"] {
        let service = first_answer_is(move || retry_after(429, wait)).await;
        let response = service.client().await.send(get()).await.unwrap();
        assert_eq!((response.status().as_u16(), service.seen().len()), (429, 1));
    }
}

#[tokio::test]
async fn a_quota_ejects_no_node_and_is_not_dodged_at_once() {
    let service =
        Service::answering(3, |seen| status(if seen.node == 0 { 429 } else { 200 })).await;
    let client = service.client().await;
    for _ in 0..30 {
        assert_eq!(client.send(get()).await.unwrap().status(), 200);
    }
    let seen = service.seen();
    let pauses: Vec<_> = seen
        .windows(2)
        .filter(|pair| pair[0].node == 0)
        .map(|pair| pair[1].at - pair[0].at)
        .collect();
    assert!(pauses.len() >= 10 && pauses.iter().all(|pause| pause.as_millis() >= 25), "{pauses:?}");
    assert!(client.stats().nodes.iter().all(|node| node.state == NodeState::Healthy));
}

#[tokio::test]
async fn a_keyed_retry_goes_to_the_next_distinct_node() {
    let service = Service::answering(4, |_| status(500)).await;
    let client = service.builder().strategy(Ring::new()).connect().await.unwrap();
    let response = client.send(get()).key("product-42").await.unwrap();

    let mut left = service.endpoints.clone();
    for attempt in response.body().delivery().failures() {
        let owner = Ring::new().layout(&left).owner("product-42").unwrap();
        assert_eq!(attempt.endpoint(), &left.remove(owner));
    }
    assert_eq!(left, []);
}

#[tokio::test]
async fn more_attempts_than_nodes_begin_another_pass_after_growing_pauses() {
    let service = Service::answering(2, |_| status(500)).await;
    let retry = Retry::new().max_attempts(5).backoff(Duration::from_millis(10));
    let client = service.builder().retry(retry).connect().await.unwrap();
    client.send(get()).await.unwrap();

    let seen = service.seen();
    assert_eq!(seen.len(), 5);
    assert!(seen[0].node != seen[1].node && seen[2].node != seen[3].node);
    for (pair, least) in seen.windows(2).zip([5, 10 + 12, 20, 40 + 25]) {
        assert!((pair[1].at - pair[0].at).as_millis() >= least);
    }
}

#[tokio::test]
async fn moving_an_unsent_request_costs_no_budget() {
    let cluster = alternator_lb::testing::TestCluster::start(61).await.unwrap();
    let nodes = cluster.nodes();
    for node in &nodes[1..] {
        node.kill().await;
    }
    let endpoints: Vec<_> = nodes.iter().map(|node| node.url().parse().unwrap()).collect();
    let retry = Retry::new().max_attempts(1).budget(0.0);
    let client = alternator_lb::Client::builder(endpoints).retry(retry).connect().await.unwrap();
    let responses =
        client.fan_out((0..200).map(|key| (key.to_string(), get()))).concurrency(200).await;
    assert!(responses.iter().all(Result::is_ok));
    assert!(client.stats().retries >= 150);
}

#[tokio::test]
async fn one_deadline_covers_every_attempt() {
    let (service, _gate) = Service::gated(1).await;
    let each = Duration::from_secs(100);
    let builder = service.builder().retry(Retry::new().max_attempts(100));
    let client = builder.attempt_timeout(each).connect().await.unwrap();
    let call = client.send(get()).deadline(each * 3);
    let (result, ()) = tokio::join!(call.buffered(), async {
        for attempt in 1..=3 {
            alternator_lb::testing::wait_until(|| service.seen().len() == attempt).await;
            skip(each).await;
        }
    });
    let error = result.unwrap_err();
    assert_eq!((error.kind(), error.attempts().len()), (ErrorKind::Timeout, 3), "{error}");
}

#[tokio::test]
async fn a_configured_probe_must_pass_before_a_node_returns() {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    static READY: AtomicBool = AtomicBool::new(false);
    let service = Service::answering(2, |seen| {
        status(if seen.node == 0 && !READY.load(Relaxed) { 500 } else { 200 })
    })
    .await;
    let client = service.builder().probe_path("/ready").connect().await.unwrap();
    let state = || {
        client
            .stats()
            .nodes
            .into_iter()
            .find(|node| node.endpoint == service.endpoints[0])
            .unwrap()
            .state
    };
    let probes =
        || service.seen().iter().filter(|seen| seen.node == 0 && seen.path == "/ready").count();
    for _ in 0..30 {
        client.send(get()).await.unwrap();
    }
    alternator_lb::testing::wait_until(|| probes() >= 3).await;
    std::assert_matches!(state(), NodeState::Ejected(_));

    READY.store(true, Relaxed);
    alternator_lb::testing::wait_until(|| matches!(state(), NodeState::OnTrial(_))).await;
}
