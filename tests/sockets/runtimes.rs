//! Clients that outlive the runtime that made them, or whose runtime is not free to work.

use std::time::Duration;

use alternator_lb::testing::{TestCluster, wait_until};
use alternator_lb::{Alternator, Balancer, Endpoint, NodeStats, Outcome};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

use crate::common::eventually;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// `leave` returns the runtime that made the client, if it is to stay parked.
fn assert_discovery_goes_on(leave: fn(Runtime) -> Option<Runtime>) {
    let (servers, home) = (Runtime::new().unwrap(), runtime());
    let cluster = servers.block_on(TestCluster::builder().nodes(2).table("t", "id").start());
    let cluster = cluster.unwrap();
    let builder = Alternator::builder().refresh_interval(Duration::from_millis(20));
    let client = home.block_on(builder.seed(cluster.seed()).connect()).unwrap();
    let _parked = leave(home);

    assert_eq!(client.membership().nodes().len(), 2);
    cluster.node(1).unlist();
    let request = json!({"TableName": "t", "Key": {"id": {"S": "a"}}});
    runtime().block_on(eventually(async || {
        client.call::<Value>("GetItem", &request).await.unwrap();
        client.membership().nodes().len() == 1
    }));
}

#[test]
fn discovery_goes_on_after_its_runtime_has_ended() {
    assert_discovery_goes_on(|_| None);
}

#[test]
fn discovery_goes_on_while_its_runtime_is_parked() {
    assert_discovery_goes_on(Some);
}

#[test]
fn a_large_fleet_is_watched_whether_or_not_a_blocking_thread_is_free() {
    let runtime = Builder::new_current_thread().enable_all().max_blocking_threads(1).build();
    runtime.unwrap().block_on(async {
        let node = |port| format!("127.0.0.1:{port}").parse::<Endpoint>().unwrap();
        let balancer = Balancer::builder(Vec::from_iter((1..=600).map(node)));
        let balancer = balancer.connect().await.unwrap();
        let eject_one = async || {
            let lease = balancer.pick_any().unwrap();
            let failed = lease.endpoint().clone();
            lease.finish(Outcome::Unreachable);
            let is_out = |it: &NodeStats| it.endpoint == failed && it.state.symptom().is_some();
            wait_until(|| balancer.stats().nodes.iter().any(is_out)).await;
        };
        eject_one().await;
        let (_release, released) = std::sync::mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || released.recv());
        eject_one().await;
    });
}
