//! `Alternator`, with its discovery and probes, on an in-memory network and a virtual clock.

use std::collections::BTreeSet;
use std::time::Duration;

use alternator_lb::{Alternator, NodeState, Symptom};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::service::{Seen, Service, reply};
use crate::workload::{TABLE, read, read_many};

/// Three nodes that list each other, and take `latency` milliseconds over each operation.
fn three_nodes(latency: fn(&str) -> u64) -> Service {
    Service::simulated(3, move |seen| async move {
        if seen.path.starts_with("/localnodes") {
            return reply(200, r#"["127.0.0.1", "127.0.0.2", "127.0.0.3"]"#);
        }
        sleep(Duration::from_millis(seen.operation.as_deref().map_or(0, latency))).await;
        reply(200, "{}")
    })
}

/// A client that is told of the first node only.
async fn connect(cluster: &Service, seed: u64) -> Alternator {
    let builder = Alternator::builder().environment(cluster.environment.clone().seed(seed));
    builder.seed(cluster.endpoints[0].url()).connect().await.unwrap()
}

fn requests(seen: &[Seen]) -> usize {
    seen.iter().filter(|seen| seen.operation.is_some()).count()
}

/// The node of each read that arrived, in a run where the seed node crashes with reads in flight.
async fn nodes_read_through_a_crash(seed: u64) -> Vec<usize> {
    let mut cluster = three_nodes(|_| 5);
    let client = connect(&cluster, seed).await;
    let crash = async {
        sleep(Duration::from_millis(52)).await;
        cluster.crash(0).await;
    };
    tokio::join!(biased; read_many(&client, 1000), crash);

    let stats = client.stats();
    let state =
        |node| stats.nodes.iter().find(|it| it.endpoint == cluster.endpoints[node]).unwrap().state;
    let ejected = NodeState::Ejected(Symptom::Unreachable);
    assert_eq!([0, 1, 2].map(state), [ejected, NodeState::Healthy, NodeState::Healthy]);
    assert!(requests(&cluster.seen()) > 1000, "the crash cut no read short");
    client.shutdown().await;
    cluster.seen().iter().filter(|seen| seen.operation.is_some()).map(|seen| seen.node).collect()
}

#[tokio::test(start_paused = true)]
async fn a_crash_costs_no_read_and_a_seed_repeats_the_run() {
    let mut runs = BTreeSet::new();
    for seed in 0..3 {
        let nodes = nodes_read_through_a_crash(seed).await;
        assert_eq!(BTreeSet::from_iter(&nodes).len(), 3, "seed {seed}");
        assert_eq!(nodes, nodes_read_through_a_crash(seed).await, "seed {seed}");
        runs.insert(nodes);
    }
    assert!(runs.len() > 1, "the seed decides nothing");
}

#[tokio::test(start_paused = true)]
async fn a_long_scan_is_no_fault() {
    let cluster = three_nodes(|operation| if operation == "Scan" { 2500 } else { 0 });
    let client = connect(&cluster, 1).await;
    read_many(&client, 100).await;
    let before = cluster.seen().len();
    let _: Value = client.call("Scan", &json!({"TableName": TABLE})).await.unwrap();
    let seen = &cluster.seen()[before..];
    assert_eq!(requests(seen), 1);
    let is_health_check = |seen: &Seen| seen.operation.is_none() && seen.path == "/";
    assert!(seen.iter().any(is_health_check));
}

#[tokio::test(start_paused = true)]
async fn a_read_does_not_inherit_the_wait_of_a_long_scan() {
    let cluster = three_nodes(|operation| if operation == "Scan" { 600_000 } else { 20 });
    let client = connect(&cluster, 1).await;
    read_many(&client, 100).await;
    let before = cluster.seen().len();
    let reads = async {
        // Longer than a single-item request may take.
        sleep(Duration::from_secs(3)).await;
        for _ in 0..3 {
            read(&client, "a").await.unwrap();
        }
    };
    let scan = json!({"TableName": TABLE});
    tokio::select! {
        ended = client.call::<Value>("Scan", &scan) => panic!("{ended:?}"),
        () = reads => assert_eq!(requests(&cluster.seen()[before..]), 4, "{}", client.stats()),
    }
}
