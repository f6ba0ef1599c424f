//! Writes and reads items through the balancer, and prints each node's share.

use std::collections::BTreeMap;
use std::time::Duration;

use alternator_lb::testing::TestCluster;
use alternator_lb::{Alternator, BoxError};
use serde_json::{Value, json};

use crate::output::say;

const ITEMS: u32 = 500;

/// Makes a table and removes it again. The nodes of a `test_cluster` die and join meanwhile.
pub async fn run(seed: &str, test_cluster: Option<&TestCluster>) -> Result<(), BoxError> {
    let cluster = Alternator::builder().seed(seed).connect().await?;
    say!("Found {} nodes through {seed}", cluster.membership().nodes().len());

    let table = Table::create(&cluster).await?;
    let outcome = tokio::select! {
        outcome = tour(&table, test_cluster) => outcome,
        _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
    };
    table
        .call("DeleteTable", json!({}))
        .await
        .map_err(|error| format!("cannot remove table {}: {error}", table.name))?;
    outcome
}

async fn tour(table: &Table, test_cluster: Option<&TestCluster>) -> Result<(), BoxError> {
    table.show_shares("As discovered").await?;
    if let Some(nodes) = test_cluster {
        nodes.node(0).kill().await;
        table.show_shares("After killing the seed").await?;

        let mut membership = table.cluster.membership();
        nodes.add_node().await?;
        membership.changed().await;
        table.show_shares("After adding a node").await?;
    }
    Ok(())
}

struct Table {
    cluster: Alternator,
    name: String,
}

impl Table {
    async fn create(cluster: &Alternator) -> Result<Self, BoxError> {
        let table = Self {
            cluster: cluster.clone(),
            name: format!("quickstart_{:016x}", fastrand::u64(..)),
        };
        let definition = json!({
            "AttributeDefinitions": [{"AttributeName": "id", "AttributeType": "S"}],
            "KeySchema": [{"AttributeName": "id", "KeyType": "HASH"}],
            "BillingMode": "PAY_PER_REQUEST",
        });
        table.call("CreateTable", definition).await?;
        Ok(table)
    }

    async fn wait_until_active(&self) -> Result<(), BoxError> {
        for _ in 0..300 {
            if self.call("DescribeTable", json!({})).await?["Table"]["TableStatus"] == "ACTIVE" {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Err(format!("table {} did not become active", self.name).into())
    }

    async fn call(&self, operation: &str, mut request: Value) -> Result<Value, BoxError> {
        request["TableName"] = json!(self.name);
        Ok(self.cluster.call(operation, &request).await?)
    }

    async fn show_shares(&self, stage: &str) -> Result<(), BoxError> {
        self.wait_until_active().await?;
        let before = self.served();
        for number in 0..ITEMS {
            let id = json!({"S": format!("item-{number}")});
            let item = json!({"id": id, "stage": {"S": stage}});
            self.call("PutItem", json!({"Item": item})).await?;
            let reply =
                self.call("GetItem", json!({"Key": {"id": id}, "ConsistentRead": true})).await?;
            if reply["Item"] != item {
                return Err(format!("wrote {item}, but read {reply}").into());
            }
        }

        say!("\n{stage}: {ITEMS} items written and read back");
        for node in self.cluster.stats().nodes {
            let served =
                node.requests - node.failures - before.get(node.endpoint.url()).unwrap_or(&0);
            let percent = 100.0 * served as f64 / f64::from(2 * ITEMS);
            let bar = "█".repeat((percent / 4.0).round() as usize);
            say!("  {:26} {percent:5.1}%  {bar:10} {}", node.endpoint, node.state);
        }
        Ok(())
    }

    fn served(&self) -> BTreeMap<String, u64> {
        let nodes = self.cluster.stats().nodes.into_iter();
        nodes.map(|node| (node.endpoint.to_string(), node.requests - node.failures)).collect()
    }
}
