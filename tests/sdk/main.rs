//! The AWS SDK over the balancer, against the test cluster.

#![cfg(all(feature = "aws-sdk", feature = "testing"))]

mod configs;
mod drop_in;
mod failures;
mod routing;
mod wire;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use alternator_lb::testing::{DataRequest, Fault, TestCluster, TestClusterBuilder};
use alternator_lb::{Alternator, AlternatorBuilder};
use aws_sdk_dynamodb::Client;
use aws_sdk_dynamodb::config::{BehaviorVersion, Credentials, SharedCredentialsProvider};
use aws_sdk_dynamodb::operation::get_item::builders::GetItemFluentBuilder;
use aws_sdk_dynamodb::operation::put_item::builders::PutItemFluentBuilder;
use aws_sdk_dynamodb::operation::update_item::builders::UpdateItemFluentBuilder;
use aws_sdk_dynamodb::types::AttributeValue::{N, S};
use aws_types::SdkConfig;
use serde_json::json;

const TABLE: &str = "things";
const ROLE: &str = "role";
const SECRET: &str = "dummy-secret";

fn nodes(count: usize) -> TestClusterBuilder {
    TestCluster::builder().nodes(count).table(TABLE, "id")
}

/// A cluster that accepts only requests signed by `ROLE`.
fn guarded_nodes(count: usize) -> TestClusterBuilder {
    nodes(count).credentials(ROLE, SECRET)
}

async fn start(
    servers: TestClusterBuilder,
    balancer: AlternatorBuilder,
) -> (TestCluster, Alternator) {
    let servers = servers.start().await.unwrap();
    let balancer = balancer.seed(servers.seed()).connect().await.unwrap();
    (servers, balancer)
}

/// An application's own configuration, with credentials and without a region.
fn own_config(secret: &str) -> SdkConfig {
    let credentials = Credentials::new(ROLE, secret, None, None, "test");
    SdkConfig::builder()
        .behavior_version(BehaviorVersion::latest())
        .credentials_provider(SharedCredentialsProvider::new(credentials))
        .build()
}

fn own_client(balancer: &Alternator) -> Client {
    Client::from_conf(balancer.sdk_config(&own_config(SECRET)).build())
}

fn get(client: &Client, id: &str) -> GetItemFluentBuilder {
    client.get_item().table_name(TABLE).key("id", S(id.into()))
}

fn put(client: &Client, id: &str) -> PutItemFluentBuilder {
    client.put_item().table_name(TABLE).item("id", S(id.into()))
}

fn increment(client: &Client, id: &str) -> UpdateItemFluentBuilder {
    let update = client.update_item().table_name(TABLE).key("id", S(id.into()));
    update.update_expression("ADD n :one").expression_attribute_values(":one", N("1".into()))
}

/// What the increments of an item have added up to, on the server's side.
fn counter(servers: &TestCluster, id: &str) -> u32 {
    let item = servers.item(TABLE, &json!({"id": {"S": id}}));
    item.map_or(0, |item| item["n"]["N"].as_str().unwrap().parse().unwrap())
}

/// Records requests from now on. The returned function takes those seen since it was last called.
fn record(servers: &TestCluster) -> impl Fn() -> Vec<DataRequest> + use<> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&seen);
    servers.on_request(move |request| {
        log.lock().unwrap().push(request.clone());
        None
    });
    move || std::mem::take(&mut seen.lock().unwrap())
}

fn fail_once(servers: &TestCluster, fault: Fault) {
    let pending = AtomicBool::new(true);
    servers.on_request(move |_| pending.swap(false, Ordering::Relaxed).then_some(fault));
}

/// Repeats requests until they show that the background work has caught up.
async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), poll).await.expect("the condition never held");
}
