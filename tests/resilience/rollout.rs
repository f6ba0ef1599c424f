//! Sharing traffic with an old load balancer.

use std::collections::BTreeSet;

use alternator_lb::testing::TestCluster;
use alternator_lb::{Client, Endpoint, Rollout, Symptom};

use crate::common::eventually;
use crate::service::*;

#[tokio::test]
async fn the_percentage_changes_at_run_time_and_moves_each_key_once() {
    let service = Service::answering(3, |_| status(200)).await;
    let (old, nodes) = service.endpoints.split_first().unwrap();
    let rollout = Rollout::new(old.clone());
    let client = Client::builder(nodes.to_vec()).rollout(rollout.clone()).connect().await.unwrap();

    let mut before = BTreeSet::new();
    for (percent, expected) in [(0, 0..=0), (10, 70..=130), (50, 450..=550), (100, 1000..=1000)] {
        rollout.set_percent(percent).unwrap();
        let results = client.fan_out((0..1000).map(|key| (key.to_string(), get()))).await;
        let direct: BTreeSet<_> = (0..1000)
            .filter(|&key| delivery(results[key].as_ref().unwrap()).endpoint() != old)
            .collect();
        assert!(
            expected.contains(&direct.len()) && direct.is_superset(&before),
            "{percent}%: {}",
            direct.len()
        );
        before = direct;
    }
    assert!(rollout.set_percent(101).is_err() && rollout.percent() == 100);
}

#[tokio::test]
async fn what_cannot_be_routed_goes_to_the_old_balancer() {
    let old = Service::answering(1, |_| status(200)).await;
    let dead = TestCluster::start(1).await.unwrap();
    dead.node(0).kill().await;
    let rollout = Rollout::new(old.endpoints[0].clone());
    rollout.set_percent(100).unwrap();
    for nodes in [Vec::new(), Endpoint::parse_list(&dead.seed()).unwrap()] {
        let client = Client::builder(nodes).rollout(rollout.clone()).connect_lazy().unwrap();
        let response = client.send(request(http::Method::POST, "/")).await.unwrap();
        assert_eq!(response.body().delivery().endpoint(), &old.endpoints[0]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_nodes_stand_in_for_an_old_balancer_that_is_down_and_statistics_show_it() {
    let mut service = Service::simulated(3, |_| async { status(200) });
    let builder =
        Client::builder(service.endpoints[1..].to_vec()).environment(service.environment.clone());
    let client =
        builder.rollout(Rollout::new(service.endpoints[0].clone())).connect().await.unwrap();
    client.send(get()).await.unwrap();
    assert_eq!(client.stats().old_balancer.unwrap().requests, 1);

    service.crash(0).await;
    eventually(async || {
        assert_eq!(client.send(get()).await.unwrap().status(), 200);
        client.stats().old_balancer.unwrap().state.symptom() == Some(Symptom::Unreachable)
    })
    .await;
    assert!(client.send(request(http::Method::POST, "/")).await.is_ok());
}
