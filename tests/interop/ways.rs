//! The workload's operations, through `call` and through the SDK.

use std::collections::HashMap;
use std::time::Duration;

use alternator_lb::{Alternator, Error};
use aws_sdk_dynamodb::client::Waiters;
use aws_sdk_dynamodb::types::{
    AttributeDefinition, AttributeValue, BillingMode, KeySchemaElement, KeysAndAttributes,
    PutRequest, WriteRequest,
};
use serde_json::{Value, json};

const TABLE_WAIT: Duration = Duration::from_secs(60);
/// Each key attribute, its type and its role.
const KEYS: [(&str, &str, &str); 2] = [("pk", "S", "HASH"), ("sk", "N", "RANGE")];

/// Items and keys are in DynamoDB's JSON. Reads are consistent.
pub trait Way {
    /// Returns once the table is active.
    async fn create_table(&self, table: &str);
    async fn delete_table(&self, table: &str);
    async fn put(&self, table: &str, item: &Value, condition: Option<&str>) -> Result<(), Error>;
    async fn get(&self, table: &str, key: &Value) -> Result<Option<Value>, Error>;
    async fn delete(&self, table: &str, key: &Value);
    /// Adds 1 to the attribute `hits`.
    async fn increment(&self, table: &str, key: &Value) -> Result<(), Error>;
    async fn batch_put(&self, table: &str, items: &[Value]);
    async fn batch_get(&self, table: &str, keys: &[Value]) -> Vec<Value>;
    /// The pages of one partition.
    async fn query(&self, table: &str, partition: &str, limit: i32) -> Vec<Vec<Value>>;
    async fn scan(&self, table: &str, limit: i32) -> Vec<Vec<Value>>;
}

pub struct Native(pub Alternator);

impl Native {
    async fn call(&self, operation: &str, request: Value) -> Result<Value, Error> {
        self.0.call(operation, &request).await
    }

    async fn pages(&self, operation: &str, mut request: Value) -> Vec<Vec<Value>> {
        request["ConsistentRead"] = true.into();
        let mut pages = Vec::new();
        loop {
            let page = self.call(operation, request.clone()).await.unwrap();
            pages.push(page["Items"].as_array().unwrap().clone());
            match page.get("LastEvaluatedKey") {
                Some(key) => request["ExclusiveStartKey"] = key.clone(),
                None => return pages,
            }
        }
    }
}

impl Way for Native {
    async fn create_table(&self, table: &str) {
        let types =
            KEYS.map(|(name, kind, _)| json!({"AttributeName": name, "AttributeType": kind}));
        let roles = KEYS.map(|(name, _, role)| json!({"AttributeName": name, "KeyType": role}));
        let request = json!({
            "TableName": table,
            "AttributeDefinitions": types,
            "KeySchema": roles,
            "BillingMode": "PAY_PER_REQUEST",
        });
        self.call("CreateTable", request).await.unwrap();
        let describe = || self.call("DescribeTable", json!({"TableName": table}));
        let active = async {
            while describe().await.unwrap()["Table"]["TableStatus"] != "ACTIVE" {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::time::timeout(TABLE_WAIT, active).await.unwrap();
    }

    async fn delete_table(&self, table: &str) {
        self.call("DeleteTable", json!({"TableName": table})).await.unwrap();
    }

    async fn put(&self, table: &str, item: &Value, condition: Option<&str>) -> Result<(), Error> {
        let mut request = json!({"TableName": table, "Item": item});
        if let Some(condition) = condition {
            request["ConditionExpression"] = condition.into();
        }
        self.call("PutItem", request).await.map(drop)
    }

    async fn get(&self, table: &str, key: &Value) -> Result<Option<Value>, Error> {
        let request = json!({"TableName": table, "Key": key, "ConsistentRead": true});
        Ok(self.call("GetItem", request).await?.get("Item").cloned())
    }

    async fn delete(&self, table: &str, key: &Value) {
        self.call("DeleteItem", json!({"TableName": table, "Key": key})).await.unwrap();
    }

    async fn increment(&self, table: &str, key: &Value) -> Result<(), Error> {
        let request = json!({
            "TableName": table,
            "Key": key,
            "UpdateExpression": "ADD hits :one",
            "ExpressionAttributeValues": {":one": {"N": "1"}},
        });
        self.call("UpdateItem", request).await.map(drop)
    }

    async fn batch_put(&self, table: &str, items: &[Value]) {
        let puts: Vec<_> = items.iter().map(|item| json!({"PutRequest": {"Item": item}})).collect();
        self.call("BatchWriteItem", json!({"RequestItems": {table: puts}})).await.unwrap();
    }

    async fn batch_get(&self, table: &str, keys: &[Value]) -> Vec<Value> {
        let request = json!({"RequestItems": {table: {"Keys": keys, "ConsistentRead": true}}});
        let reply = self.call("BatchGetItem", request).await.unwrap();
        reply["Responses"][table].as_array().unwrap().clone()
    }

    async fn query(&self, table: &str, partition: &str, limit: i32) -> Vec<Vec<Value>> {
        let request = json!({
            "TableName": table,
            "KeyConditionExpression": "pk = :pk",
            "ExpressionAttributeValues": {":pk": {"S": partition}},
            "Limit": limit,
        });
        self.pages("Query", request).await
    }

    async fn scan(&self, table: &str, limit: i32) -> Vec<Vec<Value>> {
        self.pages("Scan", json!({"TableName": table, "Limit": limit})).await
    }
}

pub struct Sdk(pub aws_sdk_dynamodb::Client);

type SdkItem = HashMap<String, AttributeValue>;

fn to_sdk(item: &Value) -> SdkItem {
    serde_json::from_str::<serde_dynamo::Item>(&item.to_string()).unwrap().into()
}

fn from_sdk(item: &SdkItem) -> Value {
    serde_json::to_value(serde_dynamo::Item::from(item.clone())).unwrap()
}

fn all_from_sdk(items: &[SdkItem]) -> Vec<Value> {
    items.iter().map(from_sdk).collect()
}

impl Way for Sdk {
    async fn create_table(&self, table: &str) {
        let mut request = self.0.create_table().table_name(table);
        for (name, kind, role) in KEYS {
            let attribute = AttributeDefinition::builder().attribute_name(name);
            let key = KeySchemaElement::builder().attribute_name(name);
            request = request
                .attribute_definitions(attribute.attribute_type(kind.into()).build().unwrap())
                .key_schema(key.key_type(role.into()).build().unwrap());
        }
        request.billing_mode(BillingMode::PayPerRequest).send().await.unwrap();
        let waiter = self.0.wait_until_table_exists().table_name(table);
        waiter.wait(TABLE_WAIT).await.unwrap();
    }

    async fn delete_table(&self, table: &str) {
        self.0.delete_table().table_name(table).send().await.unwrap();
    }

    async fn put(&self, table: &str, item: &Value, condition: Option<&str>) -> Result<(), Error> {
        let request = self.0.put_item().table_name(table).set_item(Some(to_sdk(item)));
        let reply = request.set_condition_expression(condition.map(str::to_owned)).send().await;
        reply.map(drop).map_err(|error| Error::from_sdk(&error))
    }

    async fn get(&self, table: &str, key: &Value) -> Result<Option<Value>, Error> {
        let request = self.0.get_item().table_name(table).set_key(Some(to_sdk(key)));
        let reply = request.consistent_read(true).send().await;
        Ok(reply.map_err(|error| Error::from_sdk(&error))?.item().map(from_sdk))
    }

    async fn delete(&self, table: &str, key: &Value) {
        let request = self.0.delete_item().table_name(table);
        request.set_key(Some(to_sdk(key))).send().await.unwrap();
    }

    async fn increment(&self, table: &str, key: &Value) -> Result<(), Error> {
        let request = self
            .0
            .update_item()
            .table_name(table)
            .set_key(Some(to_sdk(key)))
            .update_expression("ADD hits :one")
            .expression_attribute_values(":one", AttributeValue::N("1".into()));
        request.send().await.map(drop).map_err(|error| Error::from_sdk(&error))
    }

    async fn batch_put(&self, table: &str, items: &[Value]) {
        let put = |item| {
            let put = PutRequest::builder().set_item(Some(to_sdk(item)));
            WriteRequest::builder().put_request(put.build().unwrap()).build()
        };
        let request = self.0.batch_write_item();
        request.request_items(table, items.iter().map(put).collect()).send().await.unwrap();
    }

    async fn batch_get(&self, table: &str, keys: &[Value]) -> Vec<Value> {
        let keys = KeysAndAttributes::builder().set_keys(Some(keys.iter().map(to_sdk).collect()));
        let keys = keys.consistent_read(true).build().unwrap();
        let reply = self.0.batch_get_item().request_items(table, keys).send().await.unwrap();
        all_from_sdk(&reply.responses().unwrap()[table])
    }

    async fn query(&self, table: &str, partition: &str, limit: i32) -> Vec<Vec<Value>> {
        let request = self
            .0
            .query()
            .table_name(table)
            .key_condition_expression("pk = :pk")
            .expression_attribute_values(":pk", AttributeValue::S(partition.into()))
            .consistent_read(true);
        let pages = request.limit(limit).into_paginator().send().try_collect().await;
        pages.unwrap().iter().map(|page| all_from_sdk(page.items())).collect()
    }

    async fn scan(&self, table: &str, limit: i32) -> Vec<Vec<Value>> {
        let request = self.0.scan().table_name(table).consistent_read(true);
        let pages = request.limit(limit).into_paginator().send().try_collect().await;
        pages.unwrap().iter().map(|page| all_from_sdk(page.items())).collect()
    }
}
