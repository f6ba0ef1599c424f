//! Changes and outages as a balancer sees them, on a paused clock.

use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::api_server::{ApiServer, Mode, status};
use super::{hosts, slice, with};
use crate::{Balancer, Discover};

const FIRST: &str = "192.0.2.1";
const SECOND: &str = "192.0.2.2";

struct Scene {
    server: ApiServer,
    balancer: Balancer,
}

impl Scene {
    async fn start() -> Self {
        let server = ApiServer::with([slice("a", &[FIRST])]);
        let balancer = Balancer::builder(server.discovery("products"));
        let balancer = balancer.connect().await.unwrap();
        Self { server, balancer }
    }

    /// The pods in use this many seconds from now.
    async fn pods_after(&self, seconds: f64) -> Vec<String> {
        sleep(Duration::from_secs_f64(seconds)).await;
        let nodes = self.balancer.membership().nodes();
        hosts(&nodes).into_iter().map(str::to_owned).collect()
    }

    fn error(&self) -> String {
        self.balancer.stats().discovery.last_error.unwrap_or_default()
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_lands_two_seconds_after_its_last_change() {
    let scene = Scene::start().await;
    scene.server.put(slice("b", &[SECOND]));
    assert_eq!(scene.pods_after(1.5).await, [FIRST]);
    scene.server.delete("a");
    assert_eq!(scene.pods_after(1.0).await, [FIRST]);
    scene.server.put(with(slice("b", &[SECOND]), "kind", json!("EndpointSlice")));
    assert_eq!(scene.pods_after(0.99).await, [FIRST]);
    assert_eq!(scene.pods_after(0.02).await, [SECOND], "an edit of nothing delays nothing");
}

#[tokio::test(start_paused = true)]
async fn endless_changes_land_after_the_maximum_wait() {
    let scene = Scene::start().await;
    for pod in 2..=6 {
        scene.server.put(slice("a", &[&format!("192.0.2.{pod}")]));
        assert_eq!(scene.pods_after(0.998).await, [FIRST]);
    }
    assert_eq!(scene.pods_after(0.02).await, ["192.0.2.6"]);
}

#[tokio::test(start_paused = true)]
async fn a_service_scaled_to_zero_is_empty_and_its_first_pod_is_used_at_once() {
    let scene = Scene::start().await;
    scene.server.put(slice("a", &[]));
    assert!(scene.pods_after(2.1).await.is_empty());
    let warnings = scene.balancer.stats().discovery.warnings;
    assert_eq!(warnings, ["service shop/products: no pod is ready"]);

    scene.server.put(slice("a", &[SECOND]));
    assert_eq!(scene.pods_after(0.01).await, [SECOND]);
}

#[tokio::test(start_paused = true)]
async fn cancelling_changed_loses_neither_a_change_nor_its_timer() {
    let server = ApiServer::with([slice("a", &[FIRST])]);
    let mut pods = server.discovery("products");
    pods.discover().await.unwrap();
    server.put(slice("a", &[SECOND]));

    let start = Instant::now();
    while timeout(Duration::from_millis(30), pods.changed()).await.is_err() {
        assert_eq!(hosts(&pods.discover().await.unwrap()), [FIRST]);
        assert!(start.elapsed() < Duration::from_secs(2));
    }
    assert_eq!(start.elapsed(), Duration::from_secs(2));
    assert_eq!(hosts(&pods.discover().await.unwrap()), [SECOND]);
}

#[tokio::test(start_paused = true)]
async fn an_outage_keeps_the_list_shows_its_cause_and_backs_off() {
    let scene = Scene::start().await;
    scene.server.put(slice("b", &[SECOND]));
    scene.server.restart(Mode::Down);
    assert_eq!(scene.pods_after(1.1).await, [FIRST, SECOND], "the last change is not lost");
    assert!(scene.error().contains("connection refused"), "{}", scene.error());

    scene.server.delete("a");
    assert_eq!(scene.pods_after(600.0).await, [FIRST, SECOND]);
    assert!(scene.balancer.stats().discovery.age.unwrap() >= Duration::from_secs(600));
    let requests = scene.server.requests().len();
    assert!((20..50).contains(&requests), "{requests}");

    scene.server.restart(Mode::Up);
    assert_eq!(scene.pods_after(30.1).await, [SECOND]);
    assert_eq!(scene.error(), "");
}

#[tokio::test(start_paused = true)]
async fn the_error_clears_after_an_outage_that_changed_nothing() {
    let scene = Scene::start().await;
    scene.server.send("ERROR", status(500, "etcd is away"));
    scene.pods_after(0.01).await;
    assert!(scene.error().ends_with("etcd is away (HTTP 500)"), "{}", scene.error());
    assert_eq!(scene.pods_after(2.0).await, [FIRST]);
    assert_eq!(scene.error(), "");
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_is_noticed() {
    let scene = Scene::start().await;
    scene.server.restart(Mode::Hung);
    assert_eq!(scene.pods_after(31.1).await, [FIRST]);
    assert!(scene.error().ends_with("no answer within 30s"), "{}", scene.error());

    let scene = Scene::start().await;
    scene.pods_after(70.1).await;
    let requests = scene.server.requests();
    assert_eq!(requests.len(), 4, "a watch that outlasts its timeout is replaced: {requests:?}");
}

#[tokio::test(start_paused = true)]
async fn a_watch_resumes_where_it_ended_and_lists_again_only_when_that_is_gone() {
    let scene = Scene::start().await;
    let bookmark = json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": {"resourceVersion": "41"},
    });
    scene.server.send("BOOKMARK", bookmark);
    scene.server.restart(Mode::Up);
    scene.server.put(slice("a", &[SECOND]));
    assert_eq!(scene.pods_after(1.1).await, [FIRST]);
    let requests = scene.server.requests();
    assert_eq!(requests.len(), 3);
    for part in ["/namespaces/shop/endpointslices?", "service-name%3Dproducts", "Version=41"] {
        assert!(requests[2].contains(part), "{requests:?}");
    }

    scene.server.send("ERROR", status(410, "too old resource version"));
    scene.pods_after(0.01).await;
    assert_eq!(scene.error(), "");
    assert_eq!(scene.pods_after(2.0).await, [SECOND]);
}

#[tokio::test(start_paused = true)]
async fn watches_that_end_at_once_are_reopened_at_a_bounded_rate() {
    let scene = Scene::start().await;
    scene.server.restart(Mode::EndsWatchesAtOnce);
    assert_eq!(scene.pods_after(10.0).await, [FIRST]);
    let requests = scene.server.requests().len();
    assert!((10..=22).contains(&requests), "{requests}");
}

#[tokio::test(start_paused = true)]
async fn a_role_without_the_verb_watch_fails_to_connect() {
    let server = ApiServer::with([slice("a", &[FIRST])]);
    server.restart(Mode::ForbidsWatches);
    let error = Balancer::builder(server.discovery("products")).connect().await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "discovery failed: service shop/products: cannot watch its EndpointSlices: \
         forbidden (HTTP 403)"
    );
}

#[tokio::test(start_paused = true)]
async fn shutdown_closes_the_watch() {
    let scene = Scene::start().await;
    assert!(scene.server.is_watched());
    scene.balancer.shutdown().await;
    assert!(!scene.server.is_watched());
}
