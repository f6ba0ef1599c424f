//! The AWS SDK's own timeouts, under three times the load that a node can serve.

use std::sync::Mutex;
use std::time::Duration;

use alternator_lb::Alternator;
use aws_sdk_dynamodb::config::timeout::{TimeoutConfig, TimeoutConfigBuilder};
use aws_sdk_dynamodb::config::{BehaviorVersion, Builder};
use aws_sdk_dynamodb::types::AttributeValue::S;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::service::{Service, reply};
use crate::workload::TABLE;

const SERVICE_TIME: Duration = Duration::from_millis(12);
const TIMEOUT: Duration = Duration::from_secs(1);

/// It serves one request at a time, and finishes those whose callers have left.
fn node() -> Service {
    let free_at = Mutex::new(Instant::now());
    Service::simulated(1, move |seen| {
        let work = if seen.operation.is_some() { SERVICE_TIME } else { Duration::ZERO };
        let free_at = &mut *free_at.lock().unwrap();
        *free_at = Instant::now().max(*free_at) + work;
        let done = sleep_until(*free_at);
        async move {
            done.await;
            reply(200, "{}")
        }
    })
}

/// The share of the node's capacity that callers get from two to four seconds into the overload.
async fn goodput(timeouts: TimeoutConfigBuilder) -> f64 {
    let node = node();
    let builder = Alternator::builder().environment(node.environment.clone().seed(1));
    let builder = builder.seed(node.endpoints[0].url()).without_discovery();
    let cluster = builder.connect().await.unwrap();
    let config = Builder::new().behavior_version(BehaviorVersion::latest());
    let config = cluster.sdk_config(config.timeout_config(timeouts.build())).build();
    let client = aws_sdk_dynamodb::Client::from_conf(config);

    let (start, mut calls) = (Instant::now(), JoinSet::new());
    let second = |count| start + Duration::from_secs(count);
    while Instant::now() < second(6) {
        let put = client.put_item().table_name(TABLE).item("id", S("a".into())).send();
        calls.spawn(async move { put.await.ok().map(|_| Instant::now()) });
        sleep(if Instant::now() < second(2) { SERVICE_TIME * 2 } else { SERVICE_TIME / 3 }).await;
    }
    let judged = second(4)..second(6);
    let good = calls.join_all().await.into_iter().flatten().filter(|at| judged.contains(at));
    (SERVICE_TIME * good.count() as u32).div_duration_f64(judged.end - judged.start)
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_under_an_operation_timeout() {
    let share = goodput(TimeoutConfig::builder().operation_timeout(TIMEOUT)).await;
    assert!(share >= 0.8, "{share}");
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_under_an_attempt_timeout() {
    let share = goodput(TimeoutConfig::builder().operation_attempt_timeout(TIMEOUT)).await;
    assert!(share >= 0.8, "{share}");
}
