//! Second attempts at slow reads.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use alternator_lb::testing::wait_until;
use alternator_lb::{Client, Hedge, Retry};
use http::Method;
use tokio::sync::Notify;

use crate::service::*;

const DELAY: Duration = Duration::from_millis(5);

async fn hedging(service: &Service, hedge: Hedge) -> Client {
    service.builder().hedge(hedge).retry(Retry::new().max_attempts(1)).connect().await.unwrap()
}

async fn never_answers(nodes: usize, number: usize) -> Service {
    Service::start(nodes, move |seen| async move {
        if seen.number == number { pending().await } else { status(200) }
    })
    .await
}

#[tokio::test]
async fn the_first_success_wins_and_the_loser_is_no_failure() {
    let service = never_answers(3, 0).await;
    let client = hedging(&service, Hedge::after(DELAY)).await;
    let response = client.send(get()).buffered().await.unwrap();
    assert_eq!(delivery(&response).attempts(), 2);
    let stats = client.stats();
    assert_eq!((stats.hedges, stats.retries, in_flight(&client)), (1, 0, 0));
    assert!(stats.nodes.iter().all(|node| node.failures == 0));
}

#[tokio::test]
async fn a_quick_failure_does_not_beat_a_slower_success() {
    let release = Arc::new(Notify::new());
    let held = release.clone();
    let service = Service::start(2, move |seen| {
        let held = held.clone();
        async move {
            if seen.number > 0 {
                return status(500);
            }
            held.notified().await;
            status(200)
        }
    })
    .await;
    let client = hedging(&service, Hedge::after(DELAY)).await;
    let (response, ()) = tokio::join!(client.send(get()).buffered(), async {
        wait_until(|| client.stats().nodes.iter().any(|node| node.failures == 1)).await;
        release.notify_one();
    });
    assert_eq!(response.unwrap().status(), 200);
}

#[tokio::test]
async fn writes_are_never_hedged() {
    let (service, _gate) = Service::gated(3).await;
    let client = hedging(&service, Hedge::after(DELAY)).await;
    for method in [Method::PUT, Method::POST] {
        client.send(request(method, "/")).idempotent(true).deadline(20 * DELAY).await.unwrap_err();
    }
    assert_eq!(client.stats().hedges, 0);
}

#[tokio::test]
async fn a_percentile_sets_the_delay_once_reads_have_been_seen() {
    let service = never_answers(3, 64).await;
    let client = hedging(&service, Hedge::at_percentile(95.0)).await;
    for _ in 0..64 {
        client.send(get()).buffered().await.unwrap();
    }
    assert_eq!(client.stats().hedges, 0);
    client.send(get()).buffered().await.unwrap();
    assert_eq!(client.stats().hedges, 1);
}

#[tokio::test]
async fn hedges_stay_within_their_budget() {
    let (service, gate) = Service::gated(3).await;
    let started = std::time::Instant::now();
    let client = hedging(&service, Hedge::after(DELAY)).await;
    let batch = (0..200).map(|key| (key.to_string(), get()));
    let calls = client.fan_out(batch).concurrency(200);
    tokio::join!(calls.into_future(), async {
        wait_until(|| client.stats().hedges >= 50 && service.seen().len() >= 250).await;
        gate.add_permits(400);
    });
    // The opening balance, a tenth of the requests, and the floor.
    let allowed = 40 + 20 + 10 * (started.elapsed().as_secs() + 1);
    assert!(client.stats().hedges <= allowed, "{}", client.stats());
}
