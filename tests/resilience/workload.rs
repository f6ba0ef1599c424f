//! DynamoDB traffic for a test cluster.

use std::time::Duration;

use alternator_lb::testing::{TestCluster, TestNode};
use alternator_lb::{
    Alternator, AlternatorBuilder, Error, LeastLoaded, NodeState, NodeStats, RequestOptions, Ring,
};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

pub use crate::common::skip;

pub const TABLE: &str = "items";

pub fn every_picker() -> [AlternatorBuilder; 4] {
    [
        Alternator::builder(),
        Alternator::builder().strategy(Ring::new()),
        Alternator::builder().strategy(Ring::new().balance_factor(1.25)),
        Alternator::builder().strategy(LeastLoaded::new()),
    ]
}

pub async fn start(nodes: usize, builder: AlternatorBuilder) -> (TestCluster, Alternator) {
    let cluster = TestCluster::builder().nodes(nodes).table(TABLE, "id").start().await.unwrap();
    let client = builder.seed(cluster.seed()).connect().await.unwrap();
    (cluster, client)
}

pub fn key(id: &str) -> Value {
    json!({"id": {"S": id}})
}

pub async fn read(client: &Alternator, id: &str) -> Result<Value, Error> {
    let request = json!({"TableName": TABLE, "Key": key(id)});
    client.call_with("GetItem", &request, RequestOptions::new().key(id)).await
}

pub fn increment(id: &str) -> Value {
    json!({
        "TableName": TABLE,
        "Key": key(id),
        "UpdateExpression": "ADD n :one",
        "ExpressionAttributeValues": {":one": {"N": "1"}},
    })
}

pub fn counter(cluster: &TestCluster, id: &str) -> u32 {
    cluster
        .item(TABLE, &key(id))
        .map_or(0, |item| item["n"]["N"].as_str().unwrap().parse().unwrap())
}

/// Reads `count` different keys, 16 at a time. Every read must succeed.
pub async fn read_many(client: &Alternator, count: usize) {
    let one = async |number| read(client, &format!("item-{number}")).await.unwrap();
    stream::iter(0..count).map(one).buffer_unordered(16).count().await;
}

pub async fn read_until(client: &Alternator, mut condition: impl FnMut() -> bool) {
    let reading = async {
        while !condition() {
            read_many(client, 100).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), reading).await.expect("the condition never held");
}

pub fn stats_of(client: &Alternator, node: &TestNode) -> NodeStats {
    client.stats().nodes.into_iter().find(|stats| stats.endpoint.url() == node.url()).unwrap()
}

pub fn is_healthy(client: &Alternator, node: &TestNode) -> bool {
    stats_of(client, node).state == NodeState::Healthy
}
