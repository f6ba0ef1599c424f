//! How the name of a table's partition key becomes known.

use std::time::{Duration, Instant};

use alternator_lb::testing::{Fault, wait_until};
use alternator_lb::{Alternator, Retry};
use futures_util::future::join_all;
use serde_json::json;

use crate::common::*;
use crate::*;

fn learning(cluster: &TestCluster) -> AlternatorBuilder {
    seeded(cluster).affinity(Affinity::AnyWrite)
}

/// Waits until writes of `item` go where a client that was told of `attribute` sends them.
async fn until_routed_by(attribute: &str, cluster: &TestCluster, tap: &Tap, way: &Way) {
    let told = learning(cluster).partition_key(TABLE, attribute);
    let told = Way::Call(told.connect().await.unwrap());
    eventually(async || {
        for n in 0..20 {
            let item = json!({"id": string(n), "email": string(format!("{n}@"))});
            let put = Op::put(&string(n)).with("Item", item);
            if tap.see(way, &put).await.node() != tap.see(&told, &put).await.node() {
                return false;
            }
        }
        true
    })
    .await;
}

#[tokio::test]
async fn a_preset_name_needs_no_describe_table() {
    let cluster = nodes(4).await;
    let tap = Tap::on(&cluster);
    let way = Way::Call(any_write(seeded(&cluster)).connect().await.unwrap());
    assert_eq!(tap.nodes(&way, &Op::put(&string("ada")), 50).await.len(), 1);
    assert_eq!(tap.all("DescribeTable").len(), 0);
}

#[tokio::test]
async fn many_first_writes_share_one_describe_table() {
    let cluster = nodes(4).await;
    let tap = Tap::on(&cluster);
    let ways = Way::all(&learning(&cluster).connect().await.unwrap());
    let put = Op::put(&string("ada"));
    join_all(ways.iter().cycle().take(30).map(async |way| way.run(&put).await.unwrap())).await;
    for way in &ways {
        until_routed_by("id", &cluster, &tap, way).await;
    }
    assert_eq!(tap.all("DescribeTable").len(), 1);
}

#[tokio::test]
async fn no_write_waits_for_the_name() {
    let cluster = nodes(4).await;
    cluster.on_request(|seen| (seen.operation() == "DescribeTable").then_some(Fault::Stalled));
    let alternator = learning(&cluster).connect().await.unwrap();
    for _ in 0..40 {
        Op::put(&string("ada")).call(&alternator).await.unwrap();
    }
    assert!(cluster.requests().iter().all(|&count| count > 1));
}

#[tokio::test]
async fn a_describe_table_that_fails_is_repeated_ever_more_slowly() {
    let (cluster, logs) = (nodes(4).await, Logs::capture());
    let (asked, times) = std::sync::mpsc::channel();
    cluster.on_request(move |seen| {
        let is_describe = seen.operation() == "DescribeTable";
        (is_describe && asked.send(Instant::now()).is_ok()).then_some(Fault::InternalError)
    });
    let alternator =
        learning(&cluster).retry(Retry::new().max_attempts(1)).connect().await.unwrap();
    let mut asked = Vec::new();
    eventually(async || {
        Op::put(&string("ada")).call(&alternator).await.unwrap();
        asked.extend(times.try_iter());
        asked.len() >= 4
    })
    .await;
    // Lower bounds, which a busy machine cannot break.
    for (pair, least) in asked.windows(2).zip([150, 300, 600]) {
        assert!(pair[1] - pair[0] >= Duration::from_millis(least));
    }
    assert_eq!(logs.warnings_about("partition key").len(), 1);
    until_routed_by("id", &cluster, &Tap::on(&cluster), &Way::Call(alternator)).await;
}

#[tokio::test]
async fn a_table_that_is_recreated_with_another_key_is_followed() {
    for by_this_client in [true, false] {
        let cluster = nodes(4).await;
        let tap = Tap::on(&cluster);
        // A change that others make to a key which is still in the items shows only by asking.
        let interval = if by_this_client { 3_600_000 } else { 100 };
        let builder = learning(&cluster).table_refresh_interval(Duration::from_millis(interval));
        let alternator = builder.connect().await.unwrap();
        let way = Way::Call(alternator.clone());
        until_routed_by("id", &cluster, &tap, &way).await;

        let other = seeded(&cluster).connect().await.unwrap();
        recreate(if by_this_client { &alternator } else { &other }).await;
        until_routed_by("email", &cluster, &tap, &way).await;
    }
}

#[tokio::test]
async fn a_write_without_the_known_key_has_the_table_described_again() {
    let cluster = nodes(4).await;
    let tap = Tap::on(&cluster);
    let builder = learning(&cluster).table_refresh_interval(Duration::from_secs(3600));
    let way = Way::Call(builder.connect().await.unwrap());
    until_routed_by("id", &cluster, &tap, &way).await;

    recreate(&seeded(&cluster).connect().await.unwrap()).await;
    let put = Op::put(&string("")).with("Item", json!({"email": string("ada@")}));
    way.run(&put).await.unwrap();
    wait_until(|| tap.all("DescribeTable").len() == 2).await;
    until_routed_by("email", &cluster, &tap, &way).await;
}

async fn recreate(alternator: &Alternator) {
    Op("DeleteTable", json!({"TableName": TABLE})).call(alternator).await.unwrap();
    Op("CreateTable", table(TABLE, "email", "S")).call(alternator).await.unwrap();
}
