//! An application keeps its SDK code.

use alternator_lb::testing::wait_until;
use aws_sdk_dynamodb::client::Waiters;
use serde::{Deserialize, Serialize};

use super::*;

#[tokio::test]
async fn requests_spread_evenly_without_a_region_or_credentials() {
    let (servers, balancer) = start(nodes(3), Alternator::builder()).await;
    let (client, seen) = (balancer.sdk_client(), record(&servers));
    for _ in 0..30 {
        put(&client, "a").send().await.unwrap();
    }
    assert!(servers.requests().iter().all(|&count| count >= 5), "{:?}", servers.requests());
    for request in seen() {
        assert!(!request.headers().contains_key("authorization"));
        assert_eq!(request.headers()["host"], servers.node(request.node()).address().to_string());
    }
}

#[tokio::test]
async fn paginators_waiters_and_serde_dynamo_work() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Thing {
        id: String,
        sizes: Vec<u32>,
    }

    let (_servers, balancer) = start(nodes(3), Alternator::builder()).await;
    let client = balancer.sdk_client();
    client.wait_until_table_exists().table_name(TABLE).wait(Duration::from_secs(60)).await.unwrap();
    let things: Vec<_> =
        (0..7).map(|n| Thing { id: n.to_string(), sizes: vec![n, 2 * n] }).collect();
    for thing in &things {
        put(&client, "")
            .set_item(Some(serde_dynamo::to_item(thing).unwrap()))
            .send()
            .await
            .unwrap();
    }
    let pages = client.scan().table_name(TABLE).into_paginator().page_size(2).items().send();
    let read: Vec<Thing> = serde_dynamo::from_items(pages.try_collect().await.unwrap()).unwrap();
    assert_eq!(read, things);
}

#[tokio::test]
async fn the_servers_errors_keep_their_sdk_types() {
    let (_servers, balancer) = start(nodes(1), Alternator::builder()).await;
    let client = balancer.sdk_client();
    let error =
        put(&client, "a").condition_expression("attribute_exists(id)").send().await.unwrap_err();
    assert!(!alternator_lb::Error::from_sdk(&error).may_have_run());
    assert!(error.into_service_error().is_conditional_check_failed_exception());
    let error = get(&client, "a").table_name("absent").send().await.unwrap_err();
    assert!(error.into_service_error().is_resource_not_found_exception());
}

#[tokio::test]
async fn the_sdk_client_keeps_the_balancer_alive_until_it_is_dropped() {
    let builder = Alternator::builder().affinity(alternator_lb::Affinity::AnyWrite);
    let (servers, balancer) = start(guarded_nodes(3), builder).await;
    let client = own_client(&balancer);
    drop(balancer);
    put(&client, "a").send().await.unwrap();
    assert!(servers.counts().open_connections() > 0);
    drop(client);
    wait_until(|| servers.counts().open_connections() == 0).await;
}
