//! The fixed limits on a request's tries, and on a probe.

use std::time::Duration;

use alternator_lb::testing::{TestCluster, wait_until};
use alternator_lb::{Client, ErrorKind};

use crate::common::endpoint;
use crate::service::{Service, get, status};

#[tokio::test]
async fn a_request_that_no_node_takes_ends_after_six_passes_or_64_tries() {
    let cluster = TestCluster::start(1).await.unwrap();
    cluster.node(0).kill().await;
    for (nodes, tries) in [(2, 6 * 2 + 1), (100, 64)] {
        let dead = endpoint(cluster.seed());
        let names = Vec::from_iter((1..=nodes).map(|port| endpoint(format!("127.0.0.1:{port}"))));
        let builder = Client::builder(names).translate_addresses(move |_| Some(dead.clone()));
        let error = builder.connect().await.unwrap().send(get()).await.unwrap_err();
        assert_eq!((error.kind(), error.attempts().len()), (ErrorKind::Unreachable, tries));
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_probe_is_given_up_and_made_again() {
    // Every probe is ignored, so no peer's answer cuts one short.
    let service = Service::simulated(2, async |seen| {
        if seen.path == "/ready" {
            tokio::time::sleep(Duration::MAX).await;
        }
        status(if seen.node == 0 { 500 } else { 200 })
    });
    let client = service.builder().probe_path("/ready").connect().await.unwrap();
    for _ in 0..30 {
        client.send(get()).await.unwrap();
    }
    let probes = || service.seen().into_iter().filter(|it| it.node == 0 && it.path == "/ready");
    wait_until(|| probes().count() >= 2).await;
}
