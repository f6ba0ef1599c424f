//! Typed tables.

mod batches;
#[path = "../common/mod.rs"]
mod common;
mod encoding;
mod workload;

use alternator_lb::testing::TestCluster;

#[tokio::test]
async fn the_workload_runs_on_the_full_store() {
    let nodes = TestCluster::builder().nodes(3).full_store().start().await.unwrap();
    workload::run(&common::seeded(&nodes).connect().await.unwrap()).await;
    assert!(nodes.requests().iter().all(|&count| count > 0));
}
