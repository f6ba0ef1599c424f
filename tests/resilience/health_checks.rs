//! Active checks of each node's own health endpoint.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use alternator_lb::{Client, HealthCheck, NodeState, Symptom};
use tokio::time::sleep;

use crate::common::{assert_mentions, eventually};
use crate::service::*;

const SECOND: Duration = Duration::from_secs(1);
const DRAINED: NodeState = NodeState::Ejected(Symptom::FailedCheck);

/// Three nodes. The first answers checks with the status in the cell, or never if that is zero.
fn fleet() -> (Service, Arc<AtomicU16>) {
    let health = Arc::new(AtomicU16::new(200));
    let shared = Arc::clone(&health);
    let service = Service::simulated(3, move |seen| {
        let code =
            if seen.node == 0 && seen.path == "/healthz" { shared.load(Relaxed) } else { 200 };
        async move { if code == 0 { std::future::pending().await } else { status(code) } }
    });
    (service, health)
}

fn checks_of_first(service: &Service) -> usize {
    service.seen().iter().filter(|seen| seen.node == 0 && seen.path == "/healthz").count()
}

async fn share_of_first(service: &Service, client: &Client) -> usize {
    let mut count = 0;
    for _ in 0..30 {
        let response = client.send(get()).buffered().await.unwrap();
        count += usize::from(delivery(&response).endpoint() == &service.endpoints[0]);
    }
    count
}

#[tokio::test(start_paused = true)]
async fn a_node_drains_and_returns_at_the_thresholds() {
    let (service, health) = fleet();
    let check = HealthCheck::get("/healthz").unhealthy_threshold(3).healthy_threshold(5);
    let client = service.builder().health_check(check).connect().await.unwrap();
    sleep(SECOND).await;
    for (code, state, checks, share) in [(503, DRAINED, 3, 0), (200, NodeState::Healthy, 5, 10)] {
        let before = checks_of_first(&service);
        health.store(code, Relaxed);
        eventually(async || client.stats().nodes[0].state == state).await;
        assert_eq!(checks_of_first(&service) - before, checks);
        assert_eq!(share_of_first(&service, &client).await, share);
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_check_decides_by_the_expected_statuses() {
    let check = || HealthCheck::get("/healthz").timeout(SECOND / 10);
    for (code, check, share) in [
        (204, check(), 10),
        (302, check(), 0),
        (0, check(), 0),
        (302, check().expected_statuses(200..400), 10),
        (204, check().expected_statuses([200]), 0),
    ] {
        let (service, health) = fleet();
        health.store(code, Relaxed);
        let client = service.builder().health_check(check).connect().await.unwrap();
        sleep(SECOND).await;
        assert_eq!(share_of_first(&service, &client).await, share, "{code}");
    }
}

#[tokio::test(start_paused = true)]
async fn checks_keep_to_their_interval_and_end_with_the_client() {
    let (service, _) = fleet();
    let check = HealthCheck::get("/healthz").interval(10 * SECOND);
    let client = service.builder().health_check(check).connect().await.unwrap();
    sleep(100 * SECOND).await;
    let checks = checks_of_first(&service);
    assert!((10..=14).contains(&checks), "{checks}");
    drop(client);
    sleep(100 * SECOND).await;
    assert_eq!(checks_of_first(&service), checks);
}

#[tokio::test(start_paused = true)]
async fn when_every_node_fails_its_checks_all_are_used() {
    let service =
        Service::simulated(
            3,
            |seen| async move { status(if seen.path == "/" { 200 } else { 503 }) },
        );
    let client =
        service.builder().health_check(HealthCheck::get("/healthz")).connect().await.unwrap();
    eventually(async || client.stats().nodes.iter().all(|node| node.state == DRAINED)).await;
    assert_eq!(share_of_first(&service, &client).await, 10);
}

#[tokio::test(start_paused = true)]
async fn a_bad_check_is_refused_by_name() {
    let check = || HealthCheck::get("/healthz");
    for (check, name) in [
        (HealthCheck::get("healthz"), "`health_check`"),
        (check().interval(Duration::ZERO), "health_check.interval"),
        (check().healthy_threshold(0), "health_check.healthy_threshold"),
        (check().expected_statuses([]), "health_check.expected_statuses"),
        (check().expected_statuses(0..=u16::MAX), "health_check.expected_statuses"),
    ] {
        assert_mentions(
            fleet().0.builder().health_check(check).connect_lazy().unwrap_err(),
            &[name],
        );
    }
}
