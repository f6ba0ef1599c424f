//! Credentials, and configurations that the application brings.

use std::sync::atomic::AtomicU32;

use alternator_lb::{Credentials, Error, ErrorKind, RequestOptions};
use aws_sdk_dynamodb::config::{Builder, Region};
use aws_sdk_dynamodb::error::ProvideErrorMetadata;

use super::*;

fn signing() -> AlternatorBuilder {
    Alternator::builder().credentials(Credentials::new(ROLE, SECRET))
}

#[tokio::test]
async fn the_balancers_key_signs_for_every_client_that_has_none() {
    let (servers, balancer) = start(guarded_nodes(3), signing()).await;
    servers.node(1).kill().await;
    let bare = Builder::new().behavior_version(BehaviorVersion::latest());
    let shared = balancer.sdk_shared_config(&SdkConfig::builder().build());
    for client in [
        balancer.sdk_client(),
        Client::from_conf(balancer.sdk_config(bare).build()),
        Client::new(&shared),
    ] {
        for _ in 0..3 {
            increment(&client, "a").send().await.unwrap();
        }
        assert!(!format!("{client:?} {balancer:?} {:?}", signing()).contains(SECRET));
    }
    assert_eq!(counter(&servers, "a"), 9);
}

#[tokio::test]
async fn an_applications_own_key_and_region_are_kept_and_its_endpoint_is_not() {
    let (servers, balancer) = start(guarded_nodes(3), signing()).await;
    let bystander = nodes(1).start().await.unwrap();
    let seen = record(&servers);
    let config = own_config(SECRET)
        .into_builder()
        .region(Region::new("mars-1"))
        .endpoint_url(bystander.seed());
    let client = Client::from_conf(balancer.sdk_config(&config.use_fips(true).build()).build());
    put(&client, "a").send().await.unwrap();
    assert!(seen()[0].headers()["authorization"].to_str().unwrap().contains("/mars-1/"));
    assert_eq!(bystander.counts().connections(), 0);

    let client = Client::from_conf(balancer.sdk_config(&own_config("wrong")).build());
    assert_eq!(
        put(&client, "a").send().await.unwrap_err().code(),
        Some("UnrecognizedClientException")
    );
}

#[tokio::test]
async fn the_streams_sdk_is_balanced_and_signed() {
    let (servers, balancer) = start(guarded_nodes(3), Alternator::builder()).await;
    servers.node(0).kill().await;
    let seen = record(&servers);
    let streams =
        aws_sdk_dynamodbstreams::Client::new(&balancer.sdk_shared_config(&own_config(SECRET)));
    for _ in 0..6 {
        // The test cluster has no streams, and says so only after it has verified the signature.
        let error = streams.list_streams().send().await.unwrap_err();
        assert!(error.message().unwrap().contains("ListStreams"), "{error:?}");
    }
    assert!(
        seen()
            .iter()
            .all(|request| request.headers()["x-amz-target"]
                == "DynamoDBStreams_20120810.ListStreams")
    );
    assert!(servers.requests()[1..].iter().all(|&count| count > 0));
}

#[tokio::test]
async fn a_refused_key_is_replaced_by_the_providers_next() {
    let calls = AtomicU32::new(0);
    let builder = Alternator::builder().credentials_provider(move || {
        let secret = if calls.fetch_add(1, Ordering::Relaxed) == 0 { "revoked" } else { SECRET };
        async move { Ok(Credentials::new(ROLE, secret)) }
    });
    let (_servers, balancer) = start(guarded_nodes(1), builder).await;
    let client = balancer.sdk_client();
    put(&client, "a").send().await.unwrap();
    assert_eq!(balancer.stats().refused_signatures, 1);
}

#[tokio::test]
async fn a_failing_or_stuck_provider_troubles_no_node() {
    let failing =
        Alternator::builder().credentials_provider(|| async { Err("the vault is sealed".into()) });
    let stuck = Alternator::builder().credentials_provider(std::future::pending);
    for (builder, cause, millis) in
        [(failing, "the vault is sealed", 60_000), (stuck, "deadline", 50)]
    {
        let (servers, balancer) = start(guarded_nodes(1), builder).await;
        let options = RequestOptions::new().deadline(Duration::from_millis(millis));
        let failure =
            put(&balancer.sdk_client(), "a").customize().interceptor(options).send().await;
        let error = Error::from_sdk(&failure.unwrap_err());
        assert_eq!(error.kind(), ErrorKind::Credentials);
        assert!(error.to_string().contains(cause) && error.attempts().is_empty(), "{error}");
        assert_eq!(servers.counts().requests(), 0);
    }
}
