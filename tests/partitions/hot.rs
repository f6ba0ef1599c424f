//! Finding the busiest partitions.

use std::collections::{HashMap, HashSet};

use alternator_lb::testing::Fault;
use alternator_lb::{Alternator, Retry};
use serde_json::json;

use crate::common::*;
use crate::*;

async fn tracking(cluster: &TestCluster) -> Alternator {
    let builder = any_write(seeded(cluster)).affinity(Affinity::None).track_hot_partitions();
    builder.retry(Retry::new().max_attempts(1)).connect().await.unwrap()
}

#[tokio::test]
async fn zipf_traffic_gives_the_true_top_ten() {
    const READS: usize = 20_000;
    let cluster = nodes(3).await;
    let alternator = tracking(&cluster).await;
    let mut random = fastrand::Rng::with_seed(8);
    // Rank k comes up in proportion to about 1/k, among far more keys than there are counters.
    let ranks: Vec<_> = (0..READS).map(|_| 1e6_f64.powf(random.f64()) as u32).collect();
    let mut truth = HashMap::<_, u64>::new();
    // A batch may not hold a key twice.
    let mut in_batch = HashSet::new();
    let continues = |earlier: &u32, next: &u32| {
        in_batch.insert(*earlier);
        let has_room = in_batch.len() < 100 && !in_batch.contains(next);
        in_batch.retain(|_| has_room);
        has_room
    };
    for batch in ranks.chunk_by(continues) {
        let keys: Vec<_> = batch.iter().map(string).collect();
        Op::batch_get(&Vec::from_iter(&keys)).call(&alternator).await.unwrap();
        batch.iter().for_each(|rank| *truth.entry(rank.to_string()).or_default() += 1);
    }
    assert!(truth.len() > 5000);
    let mut truth = Vec::from_iter(truth);
    truth.sort_by_key(|(_, count)| std::cmp::Reverse(*count));

    let found = alternator.hot_partitions(10);
    assert_eq!(found.len(), 10);
    for (found, (key, count)) in found.iter().zip(truth) {
        assert_eq!((found.table(), found.key()), (TABLE, &*key));
        assert!((count - 20..=count).contains(&found.requests()));
        assert!((found.share() - count as f64 / READS as f64).abs() < 0.001);
    }
}

#[tokio::test]
async fn every_way_in_and_type_of_key_is_counted_by_table_with_its_throttles() {
    let cluster = nodes(3).await;
    let alternator = tracking(&cluster).await;
    cluster.on_request(|seen| (seen.operation() == "DeleteItem").then_some(Fault::Throttling));
    for way in Way::all(&alternator) {
        for key in [string("ada"), json!({"N": "1.50"}), json!({"B": "/wA="})] {
            for op in [Op::get(&key), Op::put(&key), Op::query("id", &key)] {
                way.run(&op.on(table_for(&key))).await.unwrap();
            }
        }
        way.run(&Op::delete(&string("bob"))).await.unwrap_err();
    }
    assert_eq!(
        serde_json::to_value(alternator.hot_partitions(5)).unwrap(),
        json!([
            {"table": "blobs", "key": "/wA=", "requests": 9, "throttled": 0, "share": 1.0},
            {"table": "numbers", "key": "1.50", "requests": 9, "throttled": 0, "share": 1.0},
            {"table": "users", "key": "ada", "requests": 9, "throttled": 0, "share": 0.75},
            {"table": "users", "key": "bob", "requests": 3, "throttled": 3, "share": 0.25},
        ])
    );
    alternator.reset_hot_partitions();
    assert!(alternator.hot_partitions(5).is_empty());
}

#[tokio::test]
async fn keys_are_kept_only_on_request() {
    let cluster = nodes(3).await;
    let alternator = any_write(seeded(&cluster)).connect().await.unwrap();
    Op::put(&string("ada")).call(&alternator).await.unwrap();
    assert!(alternator.hot_partitions(5).is_empty());
}
