//! Statistics, logs and metrics.

use alternator_lb::testing::{Fault, wait_until};
use alternator_lb::{Alternator, Client};
use serde_json::json;

use crate::common::{Logs, assert_mentions};
use crate::service::*;
use crate::workload::*;

#[tokio::test]
async fn stats_agree_with_the_nodes_and_print_and_serialise() {
    let (cluster, client) = start(3, Alternator::builder()).await;
    let failing = cluster.node(1);
    failing.set_fault(Fault::InternalError);
    read_until(&client, || !is_healthy(&client, &failing)).await;

    let stats = client.stats();
    for node in cluster.nodes() {
        assert_eq!(stats_of(&client, &node).requests, node.counts().requests());
    }
    assert_eq!(stats.retries, failing.counts().requests());
    assert_mentions(&stats, &["in flight", &failing.url(), "(failing)", "healthy", "retries"]);

    let stats = serde_json::to_value(&stats).unwrap();
    let (good, bad) = (&stats["nodes"][0], &stats["nodes"][1]);
    assert_eq!((&bad["endpoint"], &bad["reason"]), (&json!(failing.url()), &json!("failing")));
    assert_eq!((&bad["failures"], &good["state"]), (&stats["retries"], &json!("healthy")));
    assert!(
        good["latency"].is_f64() && good["connections"] != 0 && stats["discovery"]["age"].is_f64()
    );
}

#[tokio::test]
async fn nothing_is_logged_while_all_is_well() {
    let (_cluster, client) = start(1, Alternator::builder()).await;
    let logs = Logs::capture();
    read_many(&client, 500).await;
    assert!(!logs.text().contains("alternator_lb"), "{}", logs.text());
}

#[tokio::test]
async fn a_failed_attempt_is_logged_with_its_node_zone_and_machine() {
    let logs = Logs::capture();
    let service =
        Service::answering(2, |seen| status(if seen.node == 0 { 500 } else { 200 })).await;
    let nodes = service
        .endpoints
        .iter()
        .map(|node| node.clone().with_zone("eu-1a").with_machine("host\n7"));
    let client = Client::builder(nodes.collect::<Vec<_>>()).connect().await.unwrap();
    for _ in 0..30 {
        client.send(get()).key("secret-key").await.unwrap();
    }
    wait_until(|| logs.text().contains("out of rotation")).await;
    let (warnings, url) = (logs.warnings(), service.endpoints[0].url());
    assert_mentions(&warnings[0], &["attempt failed", url, "eu-1a", r"host\n7", "500"]);
    assert_mentions(warnings.concat(), &["out of rotation", "failing"]);
    assert_mentions(logs.text(), &["membership changed"]);
    assert!(!logs.text().contains("secret-key"));
}

#[tokio::test]
async fn an_outage_does_not_flood_the_log() {
    let logs = Logs::capture();
    let cluster = alternator_lb::testing::TestCluster::start(100).await.unwrap();
    let client = Client::builder(crate::common::endpoints(&cluster)).connect().await.unwrap();
    for node in cluster.nodes() {
        node.kill().await;
    }
    let started = std::time::Instant::now();
    client.fan_out((0..20).map(|key| (key.to_string(), get()))).await;
    wait_until(|| client.stats().nodes.iter().all(|node| node.state.symptom().is_some())).await;
    // Ten failed attempts and ten changes of health in each second begun.
    let allowed = 20 * (started.elapsed().as_secs() as usize + 1);
    assert!(
        client.stats().retries > 1000 && logs.warnings().len() <= allowed,
        "{}",
        logs.warnings().len()
    );
}

#[cfg(feature = "metrics")]
#[tokio::test(start_paused = true)]
async fn metrics_follow_the_stats_with_bounded_labels() {
    use std::collections::HashSet;
    use std::time::Duration;

    use alternator_lb::{Balancer, Endpoint, Outcome};
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};

    let recorder = DebuggingRecorder::new();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let nodes: Vec<Endpoint> =
        (0..300).map(|node| format!("node-{node}").parse().unwrap()).collect();
    let balancer = Balancer::builder(nodes).metrics_label("products").connect().await.unwrap();
    for round in 0..2 {
        (0..300).for_each(|_| balancer.pick_any().unwrap().finish(Outcome::Success));
        if round == 1 {
            balancer.pick_any().unwrap().finish(Outcome::Unreachable);
        }
        tokio::time::sleep(Duration::from_millis(1100)).await;
    }

    let series = recorder.snapshotter().snapshot().into_vec();
    let has = |key: &metrics::Key, name, value| {
        key.labels().any(|label| label.key() == name && label.value() == value)
    };
    let total = |name: &str, label, text| -> f64 {
        let matching = series
            .iter()
            .filter(|(key, ..)| key.key().name() == name && has(key.key(), label, text));
        let value = |value: &DebugValue| match value {
            DebugValue::Counter(count) => *count as f64,
            DebugValue::Gauge(level) => level.0,
            DebugValue::Histogram(_) => unreachable!(),
        };
        matching.map(|(.., recorded)| value(recorded)).sum()
    };
    assert_eq!(total("alternator_lb_node_requests_total", "balancer", "products"), 601.0);
    assert_eq!(total("alternator_lb_node_failures_total", "balancer", "products"), 1.0);
    assert_eq!(total("alternator_lb_node_state", "state", "healthy"), 299.0);
    assert_eq!(total("alternator_lb_node_state", "reason", "unreachable"), 1.0);

    let labels = series.iter().flat_map(|(key, ..)| key.key().labels());
    let nodes: HashSet<_> =
        labels.filter(|label| label.key() == "node").map(|label| label.value()).collect();
    assert!(nodes.len() == 257 && nodes.contains("other"));
    assert!(series.iter().all(|(_, _, help, _)| help.is_some()));
}
