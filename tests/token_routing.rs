//! Token-aware routing over 12 nodes with 3 replicas.
//!
//! The test cluster computes no token. It judges each request by the token that another
//! implementation gave for its key, so it cannot share a mistake with the client.

mod common;
#[path = "token_routing/fallback.rs"]
mod fallback;
#[path = "token_routing/replicas.rs"]
mod replicas;

use std::time::Duration;

use alternator_lb::testing::{TestCluster, TestClusterBuilder, wait_until};
use alternator_lb::{Alternator, AlternatorBuilder, Credentials, Endpoint, TokenRouting};
use serde_json::{Value, json};

use common::*;

const HOUR: Duration = Duration::from_secs(3600);
const MOMENT: Duration = Duration::from_millis(300);

/// Nodes 0 to 3 are in rack a, 4 to 7 in b, and 8 to 11 in c.
fn twelve_nodes() -> TestClusterBuilder {
    let racks = TestCluster::builder().rack("dc", "a", 4).rack("dc", "b", 4).rack("dc", "c", 4);
    let tables = TYPED_TABLES.iter().map(|(name, kind)| table(name, "id", kind));
    let tokens = Vectors::load().keys.into_iter().map(|row| (row.key, row.token));
    tables.fold(racks, TestClusterBuilder::create_table).tokens(tokens)
}

fn tablets_and_vnodes() -> [TestClusterBuilder; 2] {
    [twelve_nodes().tablets(64), twelve_nodes().vnodes(8)]
}

/// A read of each key in the vector file: strings, numbers and binaries.
fn reads() -> Vec<Op> {
    let read = |row: Vector| Op::get(&row.key).on(table_for(&row.key));
    Vectors::load().keys.into_iter().map(read).collect()
}

fn string_keys() -> Vec<Vector> {
    let mut keys = Vectors::load().keys;
    keys.retain(|row| table_for(&row.key) == TABLE);
    keys
}

/// Uses each table, and waits for its map.
async fn learn(alternator: &Alternator, tables: &[&str]) {
    for table in tables {
        Op::get(&string("?")).on(table).call(alternator).await.ok();
    }
    wait_until(|| tables.iter().all(|table| alternator.token_routing(table).is_active())).await;
}

async fn token_aware(builder: AlternatorBuilder) -> Alternator {
    let alternator = builder.token_aware().connect().await.unwrap();
    learn(&alternator, &TYPED_TABLES.map(|(name, _)| name)).await;
    alternator
}

/// The share of the keys of `ops` that reach a replica. None of them may fail.
async fn hit_rate(cluster: &TestCluster, way: &Way, ops: &[Op]) -> f64 {
    cluster.reset_counts();
    for op in ops {
        way.run(op).await.unwrap();
    }
    let (hits, misses) = (cluster.counts().replica_hits(), cluster.counts().replica_misses());
    assert!(hits + misses >= ops.len() as u64);
    hits as f64 / (hits + misses) as f64
}

async fn assert_routed(cluster: &TestCluster, way: &Way, ops: &[Op]) {
    let rate = hit_rate(cluster, way, ops).await;
    assert!(rate >= 0.99, "{rate} for {:?}", ops[0]);
}

/// Sends each read once for each node, so that the rotation's offset does not matter.
async fn assert_balanced_as_usual(cluster: &TestCluster, way: &Way) {
    let keys = string_keys();
    let reads = keys[..20].iter().flat_map(|row| vec![Op::get(&row.key); 12]);
    let rate = hit_rate(cluster, way, &Vec::from_iter(reads)).await;
    assert!((0.20..=0.30).contains(&rate), "{rate}");
}

#[tokio::test]
async fn a_quarter_reach_a_replica_without_it_and_all_with_it() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.start().await.unwrap();
        let plain = seeded(&cluster).connect().await.unwrap();
        assert_balanced_as_usual(&cluster, &Way::Call(plain.clone())).await;
        assert_eq!(cluster.counts().system_reads(), 0);
        assert_eq!(plain.token_routing(TABLE), TokenRouting::Off);

        for way in Way::all(&token_aware(seeded(&cluster)).await) {
            assert_routed(&cluster, &way, &reads()).await;
        }
    }
}

#[tokio::test]
async fn writes_and_queries_are_routed_too() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.start().await.unwrap();
        let kinds: [fn(&Value) -> Op; 4] =
            [Op::put, Op::increment, Op::delete, |key| Op::query("id", key)];
        let keys = Vectors::load().keys;
        let ops =
            keys[..18].iter().flat_map(|row| kinds.map(|op| op(&row.key).on(table_for(&row.key))));
        let ops = Vec::from_iter(ops);
        for way in Way::all(&token_aware(seeded(&cluster)).await) {
            assert_routed(&cluster, &way, &ops).await;
        }
    }
}

#[tokio::test]
async fn a_query_of_an_index_goes_to_the_replicas_of_the_index() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.create_table(indexed_table("log", "S")).start().await.unwrap();
        let alternator = seeded(&cluster).token_aware().connect().await.unwrap();
        learn(&alternator, &["log"]).await;
        let queries = |row: &Vector| {
            let query = |attribute| Op::query(attribute, &row.key).on("log");
            let values = json!({":key": row.key, ":at": {"N": "1"}});
            [
                query("owner").with("IndexName", "by_owner"),
                query("id").with("IndexName", "by_rank"),
                query("id")
                    .with("KeyConditionExpression", "at = :at AND #key = :key")
                    .with("ExpressionAttributeValues", values),
            ]
        };
        let queries = Vec::from_iter(string_keys()[..20].iter().flat_map(queries));
        for way in Way::all(&alternator) {
            assert_routed(&cluster, &way, &queries).await;
        }
    }
}

#[tokio::test]
async fn a_colocated_table_follows_its_base() {
    let cluster = twelve_nodes().table("base", "id").colocate(TABLE, "base");
    let cluster = cluster.start().await.unwrap();
    assert_routed(&cluster, &Way::Call(token_aware(seeded(&cluster)).await), &reads()).await;
}

#[tokio::test]
async fn a_map_of_many_pages_is_read_whole_from_one_node() {
    for (builder, expected) in tablets_and_vnodes().into_iter().zip([64, 12 * 8]) {
        let cluster = builder.system_page_size(8).start().await.unwrap();
        let alternator = seeded(&cluster).token_aware().connect().await.unwrap();
        learn(&alternator, &[TABLE]).await;
        let state = alternator.token_routing(TABLE);
        std::assert_matches!(state, TokenRouting::Active { ranges, .. } if ranges == expected);
        let mut pages =
            Vec::from_iter(cluster.nodes().iter().map(|node| node.counts().system_reads()));
        pages.retain(|&pages| pages > 0);
        assert!(pages.len() == 1 && pages[0] >= 10, "{pages:?}");
        let reads = Vec::from_iter(string_keys().iter().map(|row| Op::get(&row.key)));
        assert_routed(&cluster, &Way::Call(alternator), &reads).await;
    }
}

#[tokio::test]
async fn replicas_are_found_behind_ports_and_translated_addresses() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.localhost_only().start().await.unwrap();
        let by_name = |node: &Endpoint| format!("localhost:{}", node.port()).parse().ok();
        let alternator = token_aware(seeded(&cluster).translate_addresses(by_name)).await;
        assert_eq!(alternator.membership().nodes()[0].host(), "localhost");
        assert_routed(&cluster, &Way::Call(alternator), &reads()).await;
    }
}

#[tokio::test]
async fn the_map_is_read_with_the_key_that_signs_requests() {
    let cluster = twelve_nodes().credentials("app", "secret").start().await.unwrap();
    let signed = token_aware(seeded(&cluster).credentials(Credentials::new("app", "secret"))).await;
    assert_routed(&cluster, &Way::Call(signed), &reads()).await;

    // Here only the SDK client has it.
    let alternator = seeded(&cluster).token_aware().connect().await.unwrap();
    let key = aws_sdk_dynamodb::config::Credentials::new("app", "secret", None, None, "test");
    let own =
        aws_sdk_dynamodb::Config::builder().behavior_version_latest().credentials_provider(key);
    let way = Way::Sdk(aws_sdk_dynamodb::Client::from_conf(alternator.sdk_config(own).build()));
    eventually(async || hit_rate(&cluster, &way, &reads()).await >= 0.99).await;
}

#[tokio::test]
async fn the_timer_catches_up_with_tablets_that_move() {
    let cluster = twelve_nodes().start().await.unwrap();
    let stale = Way::Call(token_aware(seeded(&cluster).table_refresh_interval(HOUR)).await);
    let ways = Way::all(&token_aware(seeded(&cluster).table_refresh_interval(MOMENT)).await);
    cluster.move_tablets();
    assert!(hit_rate(&cluster, &stale, &reads()).await < 0.5);
    eventually(async || hit_rate(&cluster, &ways[0], &reads()).await == 1.0).await;
    for way in &ways {
        assert_routed(&cluster, way, &reads()).await;
    }
}

#[tokio::test]
async fn a_node_that_joins_has_the_map_read_again_without_the_timer() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.start().await.unwrap();
        let way = Way::Call(token_aware(seeded(&cluster).table_refresh_interval(HOUR)).await);
        let newcomer = cluster.add_node().await.unwrap();
        eventually(async || hit_rate(&cluster, &way, &reads()).await == 1.0).await;
        eventually(async || {
            hit_rate(&cluster, &way, &reads()).await == 1.0 && newcomer.counts().replica_hits() > 0
        })
        .await;
    }
}
