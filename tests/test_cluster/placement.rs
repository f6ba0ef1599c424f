//! Replica placement, and the system tables that describe it.

use std::collections::{BTreeMap, BTreeSet};

use alternator_lb::testing::{SystemTables, TestCluster, TestClusterBuilder};
use serde_json::{Value, json};

use crate::client::*;
use crate::tables::indexed_table;

/// Replicas by the last token of their range.
type Map = BTreeMap<i64, BTreeSet<usize>>;

fn string_keys() -> Vec<(Value, i64)> {
    let vectors: Value = serde_json::from_str(include_str!("../data/partition-keys.json")).unwrap();
    let rows = vectors["keys"].as_array().unwrap().iter().filter(|row| row["key"]["S"].is_string());
    rows.map(|row| (row["key"].clone(), row["token"].as_i64().unwrap())).collect()
}

fn twelve_nodes() -> TestClusterBuilder {
    let racks = TestCluster::builder().rack("dc", "a", 4).rack("dc", "b", 4).rack("dc", "c", 4);
    racks.create_table(indexed_table("log", "S")).tokens(string_keys()).system_page_size(7)
}

fn text<'a>(row: &'a Value, column: &str) -> &'a str {
    row[column]["S"].as_str().unwrap()
}

async fn scan(cluster: &TestCluster, table: &str) -> Vec<Value> {
    let request = json!({"TableName": format!(".scylla.alternator.system.{table}")});
    all_pages(&cluster.node(0), "Scan", request).await
}

async fn query(cluster: &TestCluster, table: &str, key: &str, value: &str) -> Vec<Value> {
    let request = json!({
        "TableName": format!(".scylla.alternator.system.{table}"),
        "KeyConditionExpression": "#k = :v",
        "ExpressionAttributeNames": {"#k": key},
        "ExpressionAttributeValues": {":v": {"S": value}},
    });
    all_pages(&cluster.node(0), "Query", request).await
}

/// Node indices by host id and by internal address.
async fn members(cluster: &TestCluster) -> BTreeMap<String, usize> {
    let mut members = BTreeMap::new();
    for (table, internal) in [("local", "broadcast_address"), ("peers", "peer")] {
        for row in scan(cluster, table).await {
            let rpc = text(&row, "rpc_address");
            assert_ne!(rpc, text(&row, internal));
            let mut addresses = cluster.nodes().into_iter().map(|node| node.address());
            let index = addresses.position(|a| rpc == a.to_string() || rpc == a.ip().to_string());
            members
                .extend(["host_id", internal].map(|c| (text(&row, c).to_owned(), index.unwrap())));
        }
    }
    members
}

async fn tablet_map(cluster: &TestCluster) -> Map {
    let members = members(cluster).await;
    let table = call(&cluster.node(0), "DescribeTable", json!({"TableName": "log"})).await;
    let rows =
        query(cluster, "tablets", "table_id", table["Table"]["TableId"].as_str().unwrap()).await;
    let tablet = |row: &Value| {
        let hosts =
            text(row, "replicas").split(", ").map(|r| members[r.split_once(':').unwrap().0]);
        (text(row, "last_token").parse().unwrap(), hosts.collect())
    };
    rows.iter().map(tablet).collect()
}

async fn ring_map(cluster: &TestCluster, table_name: &str) -> Map {
    let members = members(cluster).await;
    let rows = query(cluster, "token_ring", "keyspace_name", "alternator_log").await;
    let mut map = Map::new();
    for row in rows.iter().filter(|row| text(row, "table_name") == table_name) {
        let replicas = map.entry(text(row, "end_token").parse().unwrap()).or_default();
        replicas.insert(members[text(row, "endpoint")]);
    }
    map
}

fn assert_describes(map: &Map, cluster: &TestCluster, view: &str) {
    let edges = map.keys().flat_map(|&last| [last, last.wrapping_add(1)]);
    for token in edges.chain([i64::MAX]) {
        let (_, expected) = map.range(token..).chain(map).next().unwrap();
        assert_eq!(&BTreeSet::from_iter(cluster.replicas(view, token)), expected, "{token}");
        let racks: BTreeSet<_> =
            expected.iter().map(|&i| cluster.node(i).rack().to_owned()).collect();
        assert_eq!((expected.len(), racks.len()), (3, 3));
    }
}

#[tokio::test]
async fn system_tablets_follows_moves_and_joins() {
    let cluster = twelve_nodes().tablets(24).start().await.unwrap();
    let first = tablet_map(&cluster).await;
    assert_eq!((first.len(), first.keys().last()), (24, Some(&i64::MAX)));
    assert_describes(&first, &cluster, "log");
    assert_eq!(ring_map(&cluster, "log").await, first);

    cluster.move_tablets();
    let moved = tablet_map(&cluster).await;
    assert_ne!(moved, first);
    assert_describes(&moved, &cluster, "log");

    cluster.add_node().await.unwrap();
    let joined = tablet_map(&cluster).await;
    assert_ne!(joined, moved);
    assert_describes(&joined, &cluster, "log");
    assert!(joined.iter().all(|(token, now)| now.contains(&12) || *now == moved[token]));
}

#[tokio::test]
async fn token_ring_describes_vnodes_before_and_after_a_join() {
    let cluster = twelve_nodes().vnodes(2).localhost_only().start().await.unwrap();
    assert!(scan(&cluster, "tablets").await.is_empty());
    for ranges in [24, 26] {
        let map = ring_map(&cluster, "<ALL>").await;
        assert_eq!(map.len(), ranges);
        assert_describes(&map, &cluster, "log");
        cluster.add_node().await.unwrap();
    }
}

#[tokio::test]
async fn global_indexes_have_their_own_tablets_and_the_colocated_have_none() {
    let builder = twelve_nodes().tablets(4).table("twin", "id").colocate("twin", "log");
    let cluster = builder.start().await.unwrap();
    let rows = scan(&cluster, "tablets").await;
    let of = |name| rows.iter().filter(|row| text(row, "table_name") == name).collect::<Vec<_>>();
    assert_eq!(of("log:by_owner").len(), 4);
    assert_ne!(of("log:by_owner")[0]["table_id"], of("log")[0]["table_id"]);
    assert_describes(&ring_map(&cluster, "log:by_owner").await, &cluster, "log:by_owner");
    for name in ["log!:by_rank", "twin"] {
        let [row] = of(name)[..] else { panic!("{name} should have one row") };
        assert_eq!((&row["base_table"], row.get("last_token")), (&of("log")[0]["table_id"], None));
        assert_describes(&tablet_map(&cluster).await, &cluster, name);
    }
}

#[tokio::test]
async fn known_keys_count_as_hits_only_on_their_replicas() {
    let cluster = twelve_nodes().start().await.unwrap();
    let (value, token) = string_keys().swap_remove(0);
    let key = json!({"id": value, "at": {"N": "1"}});
    let by_owner = json!({
        "TableName": "log",
        "IndexName": "by_owner",
        "KeyConditionExpression": "owner = :v",
        "ExpressionAttributeValues": {":v": value},
    });
    for (view, operation, request) in [
        ("log", "GetItem", json!({"TableName": "log", "Key": key})),
        ("log", "PutItem", json!({"TableName": "log", "Item": key})),
        ("log", "BatchGetItem", json!({"RequestItems": {"log": {"Keys": [key]}}})),
        (
            "log",
            "BatchWriteItem",
            json!({"RequestItems": {"log": [{"DeleteRequest": {"Key": key}}]}}),
        ),
        ("log:by_owner", "Query", by_owner),
    ] {
        cluster.reset_counts();
        for node in cluster.nodes() {
            call(&node, operation, request.clone()).await;
            let hit = u64::from(cluster.replicas(view, token).contains(&node.index()));
            assert_eq!(
                (node.counts().replica_hits(), node.counts().replica_misses()),
                (hit, 1 - hit)
            );
        }
        assert_eq!(cluster.counts().replica_misses(), 9);
    }
}

#[tokio::test]
async fn system_tables_can_be_projected_denied_and_missing() {
    let (cluster, node) = one_node().await;
    let request = json!({
        "TableName": ".scylla.alternator.system.local",
        "ProjectionExpression": "rack, #dc",
        "ExpressionAttributeNames": {"#dc": "data_center"},
    });
    let rows = all_pages(&node, "Scan", request.clone()).await;
    assert_eq!(rows, [json!({"rack": {"S": "rack1"}, "data_center": {"S": "dc1"}})]);
    for (state, error) in [
        (SystemTables::Denied, "AccessDeniedException"),
        (SystemTables::Missing, "ResourceNotFoundException"),
    ] {
        cluster.set_system_tables(state);
        assert_eq!(error_of(&call(&node, "Scan", request.clone()).await), error);
    }
    assert_eq!((node.counts().system_reads(), node.counts().requests()), (3, 0));
}

#[tokio::test]
async fn booleans_are_strings_as_on_the_server() {
    let cluster = TestCluster::start(3).await.unwrap();
    cluster.node(1).kill().await;
    let rows = scan(&cluster, "cluster_status").await;
    let up: Vec<_> = rows.iter().map(|row| row["up"]["BOOL"].as_str()).collect();
    assert_eq!(up, ["true", "false", "true"].map(Some));
}
