//! DynamoDB requests, the ways to send them, and what the test cluster saw of them.

use std::sync::Arc;

use alternator_lb::testing::{DataRequest, TestCluster};
use alternator_lb::{Alternator, AlternatorBuilder, BoxError};
use http::Request;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

/// The table that most tests use. Its key is `id`.
pub const TABLE: &str = "users";

pub fn seeded(cluster: &TestCluster) -> AlternatorBuilder {
    Alternator::builder().seed(cluster.seed())
}

pub fn string(text: impl ToString) -> Value {
    json!({"S": text.to_string()})
}

/// An operation and its body.
#[derive(Clone, Debug)]
pub struct Op(pub &'static str, pub Value);

impl Op {
    pub fn get(key: &Value) -> Self {
        Self("GetItem", json!({"TableName": TABLE, "Key": {"id": key}}))
    }

    pub fn put(key: &Value) -> Self {
        Self("PutItem", json!({"TableName": TABLE, "Item": {"id": key}}))
    }

    pub fn delete(key: &Value) -> Self {
        Self("DeleteItem", Self::get(key).1)
    }

    /// Adds 1 to `visits`, so it must never be replayed.
    pub fn increment(key: &Value) -> Self {
        Self("UpdateItem", Self::get(key).1)
            .with("UpdateExpression", "ADD visits :one")
            .with("ExpressionAttributeValues", json!({":one": {"N": "1"}}))
    }

    /// A query that names `attribute` through a placeholder.
    pub fn query(attribute: &str, key: &Value) -> Self {
        Self("Query", json!({"TableName": TABLE}))
            .with("KeyConditionExpression", "#key = :key")
            .with("ExpressionAttributeNames", json!({"#key": attribute}))
            .with("ExpressionAttributeValues", json!({":key": key}))
    }

    pub fn batch_get(keys: &[&Value]) -> Self {
        let keys: Value = keys.iter().map(|key| json!({"id": key})).collect();
        Self("BatchGetItem", json!({"RequestItems": {TABLE: {"Keys": keys}}}))
    }

    pub fn batch_put(keys: &[&Value]) -> Self {
        let put = |key| json!({"PutRequest": {"Item": {"id": key}}});
        let puts: Value = keys.iter().map(put).collect();
        Self("BatchWriteItem", json!({"RequestItems": {TABLE: puts}}))
    }

    pub fn with(mut self, parameter: &str, value: impl Into<Value>) -> Self {
        self.1[parameter] = value.into();
        self
    }

    pub fn on(self, table: &str) -> Self {
        self.with("TableName", table)
    }

    pub fn request(&self) -> Request<String> {
        Request::post("/")
            .header("x-amz-target", format!("DynamoDB_20120810.{}", self.0))
            .header("content-type", "application/x-amz-json-1.0")
            .body(self.1.to_string())
            .unwrap()
    }

    pub async fn call(&self, alternator: &Alternator) -> Result<Value, alternator_lb::Error> {
        alternator.call(self.0, &self.1).await
    }
}

/// One of the ways into an `Alternator`.
#[derive(Debug)]
pub enum Way {
    Call(Alternator),
    Send(Alternator),
    #[cfg(feature = "aws-sdk")]
    Sdk(aws_sdk_dynamodb::Client),
}

impl Way {
    pub fn all(alternator: &Alternator) -> Vec<Self> {
        vec![
            Self::Call(alternator.clone()),
            Self::Send(alternator.clone()),
            #[cfg(feature = "aws-sdk")]
            Self::Sdk(alternator.sdk_client()),
        ]
    }

    /// Returns the reply's `Item`, or null.
    pub async fn run(&self, op: &Op) -> Result<Value, BoxError> {
        match self {
            Self::Call(alternator) => Ok(op.call(alternator).await?["Item"].take()),
            Self::Send(alternator) => {
                let response = alternator.send(op.request()).await?;
                let mut reply: Value = serde_json::from_slice(response.body())?;
                if response.status().is_success() {
                    Ok(reply["Item"].take())
                } else {
                    Err(reply.to_string().into())
                }
            }
            #[cfg(feature = "aws-sdk")]
            Self::Sdk(dynamo) => Ok(Box::pin(super::sdk::run(dynamo, op)).await?),
        }
    }
}

/// The data requests that a cluster has received. It takes the place of the cluster's hook.
pub struct Tap(Arc<Mutex<Vec<DataRequest>>>);

impl Tap {
    pub fn on(cluster: &TestCluster) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let tap = Self(Arc::clone(&seen));
        cluster.on_request(move |request| {
            seen.lock().push(request.clone());
            None
        });
        tap
    }

    pub fn all(&self, operation: &str) -> Vec<DataRequest> {
        let seen = self.0.lock();
        let matching = seen.iter().filter(|seen| seen.operation() == operation);
        matching.cloned().collect()
    }

    /// Runs `op`, which must succeed, and returns it as it last arrived.
    pub async fn see(&self, way: &Way, op: &Op) -> DataRequest {
        let earlier = self.0.lock().len();
        way.run(op).await.unwrap();
        let is_op = |seen: &&DataRequest| {
            seen.operation() == op.0 && seen.json()["TableName"] == op.1["TableName"]
        };
        self.0.lock()[earlier..].iter().rfind(is_op).unwrap().clone()
    }

    /// The nodes that `op` reaches when it is sent `times` times, in ascending order.
    pub async fn nodes(&self, way: &Way, op: &Op, times: usize) -> Vec<usize> {
        let mut nodes = std::collections::BTreeSet::new();
        for _ in 0..times {
            nodes.insert(self.see(way, op).await.node());
        }
        nodes.into_iter().collect()
    }
}

/// Other implementations' answers for a set of keys.
#[derive(Deserialize)]
pub struct Vectors {
    pub nodes: Vec<String>,
    pub keys: Vec<Vector>,
}

#[derive(Deserialize)]
pub struct Vector {
    pub key: Value,
    pub official_order: Vec<usize>,
    pub token: i64,
}

impl Vectors {
    pub fn load() -> Self {
        serde_json::from_str(include_str!("../data/partition-keys.json")).unwrap()
    }
}

/// A table for each type of key.
pub const TYPED_TABLES: [(&str, &str); 3] = [(TABLE, "S"), ("numbers", "N"), ("blobs", "B")];

/// Which of [`TYPED_TABLES`] takes `key`.
pub fn table_for(key: &Value) -> &'static str {
    let mut tables = TYPED_TABLES.iter();
    tables.find(|(_, kind)| key.get(kind).is_some()).unwrap().0
}

/// The body of a CreateTable request.
pub fn table(name: &str, key: &str, kind: &str) -> Value {
    json!({
        "TableName": name,
        "KeySchema": [{"AttributeName": key, "KeyType": "HASH"}],
        "AttributeDefinitions": [{"AttributeName": key, "AttributeType": kind}],
    })
}
