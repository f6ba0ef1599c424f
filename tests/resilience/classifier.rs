//! The user's own word on what a reply means.

use alternator_lb::{Classification, Client, NodeState, Symptom};
use http::Method;

use crate::common::{assert_mentions, eventually};
use crate::service::*;

async fn classifying(service: &Service, meaning: Classification) -> Client {
    service.builder().classify(move |_| meaning).connect().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn it_decides_whether_a_reply_is_retried() {
    for (code, meaning, attempts) in [
        (500, Classification::by_status(), 4),
        (500, Classification::request_fault(), 1),
        (500, Classification::success(), 1),
        (500, Classification::node_fault().retry(false), 1),
        (404, Classification::by_status(), 1),
        (404, Classification::node_fault(), 4),
        (404, Classification::request_fault().retry(true), 4),
    ] {
        let service = Service::simulated(5, move |_| async move { status(code) });
        let response = classifying(&service, meaning).await.send(get()).await.unwrap();
        assert_eq!(
            (response.status().as_u16(), service.seen().len()),
            (code, attempts),
            "{meaning:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn it_cannot_have_an_unsafe_write_sent_twice() {
    let service = Service::simulated(3, |_| async { status(200) });
    let client = classifying(&service, Classification::node_fault().retry(true)).await;
    let response = client.send(request(Method::POST, "/")).buffered().await.unwrap();
    assert!(delivery(&response).outcome_is_unknown());
    assert_eq!(service.seen().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn only_a_nodes_fault_counts_against_it() {
    let service = Service::simulated(3, |seen| async move { status([418, 500, 200][seen.node]) });
    let classify = |head: &http::response::Parts| match head.status.as_u16() {
        418 => Classification::node_fault(),
        500 => Classification::request_fault(),
        _ => Classification::by_status(),
    };
    let client = service.builder().classify(classify).connect().await.unwrap();
    eventually(async || {
        client.send(get()).await.unwrap();
        assert_eq!(client.stats().nodes[1].state, NodeState::Healthy);
        client.stats().nodes[0].state.symptom() == Some(Symptom::Failing)
            && service.seen().len() > 200
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn statistics_show_each_nodes_hit_ratio() {
    let service = Service::simulated(2, |seen| async move {
        status(if seen.node == 0 && seen.number % 8 < 2 { 203 } else { 200 })
    });
    let builder = service
        .builder()
        .classify(|head| Classification::by_status().cache_miss(head.status == 203));
    let client = builder.connect().await.unwrap();
    assert_eq!(client.stats().nodes[0].hit_ratio(), None);
    for _ in 0..80 {
        client.send(get()).await.unwrap();
    }
    let ratios: Vec<_> = client.stats().nodes.iter().map(|node| node.hit_ratio()).collect();
    assert_eq!(ratios, [Some(0.75), Some(1.0)]);
    assert_mentions(client.stats(), &["hit ratio", "75.0%"]);
}
