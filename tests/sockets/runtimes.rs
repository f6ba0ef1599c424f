//! Clients that outlive the runtime that made them, or whose runtime nobody runs.

use std::time::Duration;

use alternator_lb::Alternator;
use alternator_lb::testing::TestCluster;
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
