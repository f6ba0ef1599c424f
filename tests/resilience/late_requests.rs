//! What becomes of a late request by default, on a virtual clock.

use std::future::pending;
use std::time::Duration;

use alternator_lb::{
    AttemptKind, Client, ClientBuilder, Endpoint, ErrorKind, Health, Hedge, NodeState, Replay,
    Retry, Ring, Symptom,
};
use http::Method;
use tokio::time::{Instant, sleep};

use crate::service::*;

const WARM_UP: usize = 100;
const MILLISECOND: Duration = Duration::from_millis(1);

type Builder = ClientBuilder<Vec<Endpoint>>;

/// Nodes that take 2 ms, but lose the first request after the warm-up.
async fn losing_one(nodes: u8, configure: fn(Builder) -> Builder) -> (Service, Client) {
    let service = Service::simulated(nodes, |seen| async move {
        sleep(2 * MILLISECOND).await;
        if seen.number == WARM_UP { pending().await } else { status(200) }
    });
    let client = configure(service.builder()).connect().await.unwrap();
    for _ in 0..WARM_UP {
        client.send(get()).await.unwrap();
    }
    (service, client)
}

#[tokio::test(start_paused = true)]
async fn a_lost_read_gets_a_copy_on_another_node_or_a_new_connection() {
    for nodes in [3, 1] {
        let (service, client) = losing_one(nodes, |builder| builder).await;
        let started = Instant::now();
        assert_eq!(client.send(get()).await.unwrap().body().delivery().attempts(), 2);
        assert!(started.elapsed() < 40 * MILLISECOND);
        let seen = service.seen();
        assert_eq!(seen[WARM_UP].node == seen[WARM_UP + 1].node, nodes == 1);

        sleep(Duration::from_secs(2)).await;
        assert_eq!((client.stats().hedges, in_flight(&client)), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn there_is_no_copy_where_settings_forbid_one() {
    let settings: [fn(Builder) -> Builder; 3] = [
        |builder| builder.retry(Retry::new().replay(Replay::Never)),
        |builder| builder.retry(Retry::new().max_attempts(1)),
        |builder| builder.hedge(Hedge::disabled()),
    ];
    for configure in settings {
        let (service, client) = losing_one(3, configure).await;
        let error = client.send(get()).await.unwrap_err();
        assert_eq!((error.kind(), service.seen().len()), (ErrorKind::Timeout, WARM_UP + 1));
    }
}

#[tokio::test(start_paused = true)]
async fn there_is_no_copy_of_a_write_or_of_a_long_running_read() {
    let calls: [fn(&Client) -> _; 4] = [
        |client| client.send(get()).long_running(),
        |client| client.send(get()).idempotent(false),
        |client| client.send(request(Method::PUT, "/")),
        |client| client.send(request(Method::POST, "/")).idempotent(true),
    ];
    for call in calls {
        let (service, client) = losing_one(3, |builder| builder).await;
        let error = call(&client).await.unwrap_err();
        assert_eq!((error.may_have_run(), service.seen().len()), (true, WARM_UP + 1));
        assert_eq!(error.attempts()[0].kind(), AttemptKind::Timeout);
    }
}

#[tokio::test(start_paused = true)]
async fn copies_count_towards_the_attempts() {
    let service = Service::simulated(5, |_| pending());
    let builder = service.builder().health(Health::disabled());
    let client = builder.retry(Retry::new().max_attempts(3)).connect().await.unwrap();
    client.send(get()).await.unwrap_err();
    assert_eq!(service.seen().len(), 3);
}

/// Five nodes that take 10 ms, but for the first, which takes `millis`.
fn one_slow(millis: u32) -> Service {
    Service::simulated(5, move |seen| async move {
        sleep(MILLISECOND * if seen.node == 0 { millis } else { 10 }).await;
        status(200)
    })
}

/// The first node's share of a thousand keyed reads.
async fn share_of_first(service: &Service, client: &Client, concurrency: usize) -> f64 {
    let before = service.seen().len();
    let batch = (0..1000).map(|key| (key.to_string(), get()));
    let results = client.fan_out(batch).concurrency(concurrency).deadline(Duration::MAX).await;
    assert!(results.iter().all(Result::is_ok));
    service.seen()[before..].iter().filter(|seen| seen.node == 0).count() as f64 / 1000.0
}

fn state_of_first(client: &Client) -> NodeState {
    client.stats().nodes[0].state
}

#[tokio::test(start_paused = true)]
async fn a_slower_node_loses_traffic_by_degrees() {
    let mut shares = Vec::new();
    for millis in [20, 35, 50] {
        let service = one_slow(millis);
        let client = service.client().await;
        shares.push(share_of_first(&service, &client, 8).await);
        assert_eq!(state_of_first(&client), NodeState::Healthy, "{millis} ms");
    }
    assert!(shares[0] == 0.2 && shares[1] < 0.18 && shares[2] < shares[1] - 0.02, "{shares:?}");
    assert!(shares[2] > 0.03, "{shares:?}");
}

#[tokio::test(start_paused = true)]
async fn keys_stay_with_an_owner_that_is_somewhat_slower() {
    let service = one_slow(50);
    let client = service.builder().strategy(Ring::new()).connect().await.unwrap();
    let ring = Ring::new().layout(&service.endpoints);
    let owned = (0..1000).filter(|key| ring.owner(key.to_string()) == Some(0)).count();
    assert_eq!(share_of_first(&service, &client, 8).await, owned as f64 / 1000.0);
}

#[tokio::test(start_paused = true)]
async fn a_much_slower_node_is_ejected_as_slow_though_copies_overtake_it() {
    for (millis, concurrency) in [(80, 1), (80, 32), (400, 1), (400, 32)] {
        let service = one_slow(millis);
        let client = service.client().await;
        share_of_first(&service, &client, concurrency).await;
        assert!(share_of_first(&service, &client, concurrency).await < 0.02);
        sleep(Duration::from_secs(1)).await;
        assert_eq!(state_of_first(&client).symptom(), Some(Symptom::Slow), "{millis} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn each_failed_attempt_has_a_kind_and_its_source() {
    let mut service = Service::simulated(2, |_| async { status(502) });
    service.crash(0).await;
    let response = service.client().await.send(get()).await.unwrap();
    let failures = response.body().delivery().failures();
    let on = |node| failures.iter().find(|it| it.endpoint() == &service.endpoints[node]).unwrap();
    let cause = on(0).source().unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert_eq!(
        (on(0).kind(), cause.kind()),
        (AttemptKind::Connect, std::io::ErrorKind::ConnectionRefused)
    );
    assert_eq!(on(1).kind(), AttemptKind::Status(http::StatusCode::BAD_GATEWAY));
    assert!(on(1).source().is_none());
}
