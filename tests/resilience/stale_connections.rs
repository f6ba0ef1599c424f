//! Idle connections that have died without the client's runtime hearing of it.

use alternator_lb::Alternator;
use alternator_lb::testing::TestCluster;
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;

use crate::workload::{TABLE, counter, increment, read};

const BURST: u32 = 40;

/// It looks for I/O events only when it has nothing else to do.
fn inattentive_runtime() -> Runtime {
    Builder::new_current_thread().enable_all().event_interval(u32::MAX).build().unwrap()
}

fn start(servers: &Runtime, home: &Runtime) -> (TestCluster, Alternator) {
    let cluster = TestCluster::builder().nodes(1).table(TABLE, "id").start();
    let cluster = servers.block_on(cluster).unwrap();
    let client = home.block_on(Alternator::builder().seed(cluster.seed()).connect()).unwrap();
    (cluster, client)
}

async fn add(client: Alternator) {
    client.call::<Value>("UpdateItem", &increment("a")).await.unwrap();
}

async fn get(client: Alternator) {
    read(&client, "a").await.unwrap();
}

async fn burst<F>(client: &Alternator, request: fn(Alternator) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    (0..BURST).map(|_| request(client.clone())).collect::<JoinSet<_>>().join_all().await;
}

#[test]
fn a_burst_of_writes_avoids_connections_that_have_just_closed() {
    let (servers, home) = (Runtime::new().unwrap(), inattentive_runtime());
    let (cluster, client) = start(&servers, &home);
    for _ in 0..5 {
        home.block_on(burst(&client, add));
        servers.block_on(cluster.node(0).close_idle_connections());
    }
    assert_eq!((counter(&cluster, "a"), client.stats().retries), (5 * BURST, 0));
}

#[test]
fn a_client_outlives_the_runtimes_that_opened_its_connections() {
    let servers = Runtime::new().unwrap();
    let (cluster, client) = start(&servers, &servers);
    for _ in 0..3 {
        inattentive_runtime().block_on(burst(&client, add));
        inattentive_runtime().block_on(burst(&client, get));
    }
    assert_eq!((counter(&cluster, "a"), client.stats().retries), (3 * BURST, 0));
}
