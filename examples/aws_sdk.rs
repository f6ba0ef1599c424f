//! The AWS SDK on top of the balancer. Only the making of the client differs from plain SDK code.
//!
//! ```text
//! cargo run --example aws_sdk --features aws-sdk,testing [URL]
//! ```
//!
//! Without a URL it starts a test cluster. It works in a table of its own, and removes it.

use std::time::Duration;

use alternator_lb::testing::TestCluster;
use alternator_lb::{Alternator, BoxError};
use aws_sdk_dynamodb::Client;
use aws_sdk_dynamodb::client::Waiters;
use aws_sdk_dynamodb::types::{
    AttributeDefinition, AttributeValue, BillingMode, KeySchemaElement, KeyType,
    ScalarAttributeType,
};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let test_cluster;
    let seed = match std::env::args().nth(1) {
        Some(url) => url,
        None => {
            test_cluster = TestCluster::start(3).await?;
            test_cluster.seed()
        }
    };

    let cluster = Alternator::builder().seed(seed).connect().await?;
    let dynamo = cluster.sdk_client();

    let table = format!("alternator_lb_example_{:08x}", fastrand::u32(..));
    create_table(&dynamo, &table).await?;
    let outcome = write_and_scan(&dynamo, &table).await;
    dynamo.delete_table().table_name(&table).send().await?;
    println!("{}", cluster.stats());
    outcome
}

async fn create_table(dynamo: &Client, table: &str) -> Result<(), BoxError> {
    let id = AttributeDefinition::builder().attribute_name("id");
    let key = KeySchemaElement::builder().attribute_name("id");
    dynamo
        .create_table()
        .table_name(table)
        .attribute_definitions(id.attribute_type(ScalarAttributeType::S).build()?)
        .key_schema(key.key_type(KeyType::Hash).build()?)
        .billing_mode(BillingMode::PayPerRequest)
        .send()
        .await?;
    Ok(())
}

async fn write_and_scan(dynamo: &Client, table: &str) -> Result<(), BoxError> {
    let waiter = dynamo.wait_until_table_exists().table_name(table);
    waiter.wait(Duration::from_secs(60)).await?;
    for user in 0..30 {
        let id = AttributeValue::S(format!("user-{user}"));
        dynamo.put_item().table_name(table).item("id", id).send().await?;
    }
    let scan = dynamo.scan().table_name(table).consistent_read(true).limit(10);
    let items = scan.into_paginator().items().send().try_collect().await?;
    println!("wrote 30 items, and scanned {} in pages of 10\n", items.len());
    Ok(())
}
