//! Failover and retry safety hold through the SDK.

use alternator_lb::{Error, ErrorKind, RequestOptions};
use aws_sdk_dynamodb::config::Builder;
use aws_sdk_dynamodb::config::retry::RetryConfig;
use aws_sdk_dynamodb::config::timeout::TimeoutConfig;

use super::*;

const AMBIGUOUS: [Fault; 2] = [Fault::ApplyThenDisconnect, Fault::ApplyThenInternalError];

/// Clients made in each of the two ways, whose owner has then switched the SDK's retries back on.
fn retrying_clients(balancer: &Alternator, timeouts: &TimeoutConfig) -> [Client; 2] {
    let shared = balancer.sdk_shared_config(&own_config(SECRET));
    [balancer.sdk_config(&own_config(SECRET)), Builder::from(&shared)].map(|builder| {
        let retries = RetryConfig::standard()
            .with_max_attempts(5)
            .with_initial_backoff(Duration::from_millis(1));
        Client::from_conf(builder.retry_config(retries).timeout_config(timeouts.clone()).build())
    })
}

#[tokio::test]
async fn killing_a_node_loses_no_increment() {
    let (servers, balancer) = start(nodes(3), Alternator::builder()).await;
    servers.node(0).kill().await;
    let client = balancer.sdk_client();
    for _ in 0..20 {
        increment(&client, "a").send().await.unwrap();
    }
    assert_eq!(counter(&servers, "a"), 20);
}

#[tokio::test]
async fn what_is_safe_is_retried() {
    let (servers, balancer) = start(nodes(3), Alternator::builder()).await;
    let client = balancer.sdk_client();
    for fault in AMBIGUOUS {
        fail_once(&servers, fault);
        put(&client, "a").send().await.unwrap();
        fail_once(&servers, fault);
        assert!(get(&client, "a").send().await.unwrap().item.is_some());
    }
    for fault in [Fault::Shedding, Fault::Throttling] {
        fail_once(&servers, fault);
        increment(&client, "b").send().await.unwrap();
    }
    assert_eq!(counter(&servers, "b"), 2);
}

#[tokio::test]
async fn an_add_is_applied_once_and_its_outcome_is_reported_as_unknown() {
    let (servers, balancer) = start(nodes(3), Alternator::builder()).await;
    let [own, shared] = retrying_clients(&balancer, &TimeoutConfig::disabled());
    let mut sent = 0;
    for client in [balancer.sdk_client(), own, shared] {
        for fault in AMBIGUOUS {
            fail_once(&servers, fault);
            let error = Error::from_sdk(&increment(&client, "a").send().await.unwrap_err());
            sent += 1;
            assert!(error.may_have_run() && !error.is_safe_to_resend(), "{error}");
            assert_eq!(counter(&servers, "a"), sent);
        }
    }
}

#[tokio::test]
async fn an_sdk_timeout_is_an_unknown_outcome_and_causes_no_second_attempt() {
    let (servers, balancer) = start(nodes(3), Alternator::builder()).await;
    servers.on_request(|_| Some(Fault::Stalled));
    let timeouts =
        TimeoutConfig::builder().operation_attempt_timeout(Duration::from_millis(200)).build();
    for client in retrying_clients(&balancer, &timeouts) {
        let error = Error::from_sdk(&increment(&client, "a").send().await.unwrap_err());
        assert!(error.may_have_run() && !error.is_safe_to_resend(), "{error}");
    }
    assert!(servers.counts().requests() <= 2);
}

#[tokio::test]
async fn a_request_that_reached_no_node_certainly_did_not_run() {
    let (servers, balancer) = start(nodes(1), Alternator::builder()).await;
    servers.node(0).kill().await;
    let options = RequestOptions::new().deadline(Duration::from_secs(1));
    let failure =
        increment(&balancer.sdk_client(), "a").customize().interceptor(options).send().await;
    let error = Error::from_sdk(&failure.unwrap_err());
    assert!(!error.may_have_run(), "{error}");
    assert_eq!(error.attempts()[0].endpoint().url(), servers.seed());
}

#[tokio::test]
async fn options_apply_to_one_call() {
    let (servers, balancer) = start(nodes(3), Alternator::builder()).await;
    let client = balancer.sdk_client();
    let marked = |idempotent| RequestOptions::new().idempotent(idempotent);
    fail_once(&servers, Fault::Disconnect);
    increment(&client, "a").customize().interceptor(marked(true)).send().await.unwrap();
    fail_once(&servers, Fault::Disconnect);
    increment(&client, "a").send().await.unwrap_err();
    fail_once(&servers, Fault::Disconnect);
    put(&client, "b").customize().interceptor(marked(false)).send().await.unwrap_err();
}

#[tokio::test]
async fn the_sdks_read_timeout_is_honoured() {
    let (servers, balancer) =
        start(nodes(1), Alternator::builder().deadline(Duration::from_secs(3600))).await;
    servers.on_request(|_| Some(Fault::Stalled));
    let timeouts = TimeoutConfig::builder()
        .connect_timeout(Duration::from_millis(100))
        .read_timeout(Duration::from_millis(100));
    let [client, _] = retrying_clients(&balancer, &timeouts.build());
    let call = tokio::time::timeout(Duration::from_secs(60), get(&client, "a").send());
    let error = call.await.unwrap().unwrap_err();
    assert_eq!(Error::from_sdk(&error).kind(), ErrorKind::Timeout);
}

#[tokio::test]
async fn a_read_that_passes_the_sdks_attempt_timeout_is_retried() {
    let hour = Duration::from_secs(3600);
    let (servers, balancer) = start(nodes(3), Alternator::builder().deadline(hour)).await;
    let timeouts =
        TimeoutConfig::builder().operation_attempt_timeout(Duration::from_millis(300)).build();
    let config = own_config(SECRET).into_builder().timeout_config(timeouts.clone()).build();
    for client in [
        Client::from_conf(balancer.sdk_config(&config).build()),
        Client::from_conf(
            balancer.sdk_config(&own_config(SECRET)).timeout_config(timeouts).build(),
        ),
        Client::new(&balancer.sdk_shared_config(&config)),
    ] {
        fail_once(&servers, Fault::Stalled);
        // A long-running read gets no second copy, so only the timeout can move it.
        let read = get(&client, "a").customize().interceptor(RequestOptions::new().long_running());
        tokio::time::timeout(Duration::from_secs(60), read.send()).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_call_that_asks_for_no_reply_succeeds() {
    let (_servers, balancer) = start(nodes(1), Alternator::builder()).await;
    let put = json!({"TableName": TABLE, "Item": {"id": {"S": "a"}}});
    balancer.call::<()>("PutItem", &put).await.unwrap();
    let misfit = balancer.call::<Option<u32>>("PutItem", &put).await.unwrap_err();
    assert_eq!(misfit.kind(), ErrorKind::InvalidResponse);
}
