//! No write is applied twice.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use alternator_lb::testing::{Fault, TestCluster, wait_until};
use alternator_lb::{Alternator, Error, ErrorKind, Replay, RequestOptions, Retry};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::workload::*;

fn fail_once(cluster: &TestCluster, fault: Fault) {
    let struck = AtomicBool::new(false);
    cluster.reset_counts();
    cluster.on_request(move |_| (!struck.swap(true, Ordering::Relaxed)).then_some(fault));
}

async fn add(client: &Alternator, id: &str) -> Result<Value, Error> {
    client.call("UpdateItem", &increment(id)).await
}

fn put() -> Value {
    json!({"TableName": TABLE, "Item": key("a")})
}

#[tokio::test]
async fn increments_survive_random_faults_and_none_is_applied_twice() {
    const FAULTS: [Fault; 7] = [
        Fault::InternalError,
        Fault::Shedding,
        Fault::Throttling,
        Fault::Disconnect,
        Fault::ApplyThenDisconnect,
        Fault::ApplyThenInternalError,
        Fault::Slow(Duration::from_millis(60)),
    ];
    for (seed, builder) in (0..).zip(every_picker()) {
        let (cluster, client) = start(5, builder).await;
        let dice = Mutex::new(fastrand::Rng::with_seed(seed));
        cluster.on_request(move |_| FAULTS.get(dice.lock().unwrap().usize(..70)).copied());

        let one = async |number: u32| (number, add(&client, &number.to_string()).await);
        let writes = stream::iter(0..1500).map(one).buffer_unordered(24).collect::<Vec<_>>();
        let havoc = async {
            let mut dice = fastrand::Rng::with_seed(seed);
            for round in 1..=6 {
                let node = cluster.node(dice.usize(..5));
                wait_until(|| cluster.counts().requests() >= round * 200).await;
                if round % 2 == 0 {
                    node.kill().await;
                } else {
                    node.set_fault(Fault::Hung);
                }
                // A hung node holds up every writer in the end, so it is released once noticed.
                wait_until(|| {
                    !is_healthy(&client, &node) || cluster.counts().requests() >= round * 200 + 100
                })
                .await;
                node.clear_fault();
                node.restart().await.unwrap();
            }
        };
        let (results, ()) = tokio::join!(writes, havoc);

        let (mut acknowledged, mut unknown) = (0, 0);
        for (number, result) in results {
            let applied = counter(&cluster, &number.to_string());
            match result {
                Ok(_) => assert_eq!(applied, 1, "acknowledged"),
                Err(ref error) if error.may_have_run() => {
                    assert!(applied <= 1 && !error.is_safe_to_resend(), "{error}")
                }
                Err(ref error) => assert_eq!(applied, 0, "{error}"),
            }
            acknowledged += u32::from(result.is_ok());
            unknown += u32::from(result.is_err() && applied == 1);
        }
        assert!(
            acknowledged > 1000 && unknown > 10,
            "{acknowledged} acknowledged, {unknown} unknown"
        );
    }
}

#[tokio::test]
async fn an_ambiguous_increment_reports_an_unknown_outcome() {
    for (fault, kind) in [
        (Fault::ApplyThenDisconnect, ErrorKind::Interrupted),
        (Fault::ApplyThenInternalError, ErrorKind::Service),
    ] {
        let (cluster, client) = start(3, Alternator::builder()).await;
        fail_once(&cluster, fault);
        let error = add(&client, "a").await.unwrap_err();
        assert_eq!(
            (error.kind(), error.may_have_run(), error.is_safe_to_resend()),
            (kind, true, false)
        );
        assert_eq!(counter(&cluster, "a"), 1);

        let node = cluster.nodes().into_iter().find(|node| node.counts().requests() == 1).unwrap();
        let message = error.to_string();
        assert!(
            message.contains("outcome is unknown") && message.contains(&node.url()),
            "{message}"
        );
    }
}

#[tokio::test]
async fn what_did_not_run_is_retried_on_another_node() {
    for fault in [Fault::Shedding, Fault::Throttling] {
        let (cluster, client) = start(3, Alternator::builder()).await;
        fail_once(&cluster, fault);
        add(&client, "a").await.unwrap();
        assert_eq!(counter(&cluster, "a"), 1);
        assert_eq!(cluster.requests().iter().filter(|&&requests| requests == 1).count(), 2);
    }
}

#[tokio::test]
async fn a_connection_that_was_shed_is_not_used_again() {
    let (cluster, client) = start(1, Alternator::builder()).await;
    for _ in 0..20 {
        fail_once(&cluster, Fault::Shedding);
        add(&client, "a").await.unwrap();
        assert_eq!(cluster.counts().requests(), 2);
    }
    assert_eq!(counter(&cluster, "a"), 20);
}

#[tokio::test]
async fn a_connection_closed_while_idle_loses_no_write() {
    let (cluster, client) = start(1, Alternator::builder()).await;
    for _ in 0..50 {
        add(&client, "a").await.unwrap();
        cluster.node(0).close_idle_connections().await;
    }
    assert_eq!(counter(&cluster, "a"), 50);
    assert_eq!(stats_of(&client, &cluster.node(0)).failures, 0);
}

#[tokio::test]
async fn the_policy_and_the_request_decide_what_is_replayed() {
    let get = ("GetItem", json!({"TableName": TABLE, "Key": key("a")}));
    let mut conditional = put();
    conditional["ConditionExpression"] = json!("attribute_not_exists(id)");
    let (put, conditional, add) =
        (("PutItem", put()), ("PutItem", conditional), ("UpdateItem", increment("a")));
    let unknown = ("FrobnicateItem", json!({}));
    for (replay, mark, (operation, request), attempts) in [
        (Replay::Idempotent, None, &get, 2),
        (Replay::Idempotent, None, &put, 2),
        (Replay::Idempotent, None, &conditional, 1),
        (Replay::Idempotent, None, &unknown, 1),
        (Replay::Idempotent, Some(true), &add, 2),
        (Replay::Idempotent, Some(false), &get, 1),
        (Replay::Reads, None, &get, 2),
        (Replay::Reads, None, &put, 1),
        (Replay::Never, None, &get, 1),
        (Replay::Always, None, &add, 2),
        (Replay::Always, Some(false), &put, 1),
    ] {
        let (cluster, client) =
            start(3, Alternator::builder().retry(Retry::new().replay(replay))).await;
        fail_once(&cluster, Fault::Disconnect);
        let options =
            mark.map_or(RequestOptions::new(), |mark| RequestOptions::new().idempotent(mark));
        let result: Result<Value, _> = client.call_with(operation, request, options).await;
        assert_eq!(
            (cluster.counts().requests(), result.is_ok()),
            (attempts, attempts == 2),
            "{replay:?} {mark:?} {request}"
        );
    }
}

#[tokio::test]
async fn a_hung_node_keeps_an_increment_but_gives_up_a_put_when_asked_to() {
    let retry = Retry::new().replay_hung_writes(Duration::from_millis(200));
    let (cluster, client) = start(2, Alternator::builder().retry(retry)).await;
    let hung = cluster.node(0);
    hung.set_fault(Fault::Hung);
    let put = put();
    let puts = async {
        let (first, second) = tokio::join!(
            client.call::<Value>("PutItem", &put),
            client.call::<Value>("PutItem", &put)
        );
        first.and(second).unwrap();
        assert_eq!(hung.counts().requests(), 2);
        hung.clear_fault();
    };
    let (first, second, ()) = tokio::join!(biased; add(&client, "n"), add(&client, "n"), puts);
    first.and(second).unwrap();
    assert_eq!(counter(&cluster, "n"), 2);
}

#[tokio::test]
async fn a_dynamodb_error_keeps_its_type_and_message() {
    let (cluster, client) = start(3, Alternator::builder()).await;
    let request = json!({"TableName": "absent", "Key": key("a")});
    let error = client.call::<Value>("GetItem", &request).await.unwrap_err();
    let reply = error.service_error().unwrap();
    assert_eq!(reply.code(), "ResourceNotFoundException");
    assert!(reply.message().contains("absent") && error.to_string().contains(reply.message()));
    assert_eq!((cluster.counts().requests(), error.may_have_run()), (1, false));
}
