//! SigV4, on a server that checks it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use alternator_lb::testing::wait_until;
use alternator_lb::{Error, NodeState};
use futures_util::future::join_all;
use tokio::sync::watch;

use crate::common::*;
use crate::*;

/// Gives whatever key is in the channel, and counts its calls. Without a key it fails.
fn with_provider(
    cluster: &TestCluster,
    key: &watch::Sender<Option<Credentials>>,
) -> (AlternatorBuilder, Arc<AtomicUsize>) {
    let (key, calls) = (key.subscribe(), Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&calls);
    let builder = seeded(cluster).credentials_provider(move || {
        counter.fetch_add(1, Relaxed);
        let key = key.borrow().clone();
        async { Ok(key.ok_or("the vault is sealed")?) }
    });
    (builder, calls)
}

async fn assert_no_node_is_blamed(alternator: &Alternator, cause: &str) {
    for way in Way::all(alternator) {
        for error in join_all([(); 10].map(async |()| way.run(&get()).await.unwrap_err())).await {
            let error = error.downcast::<Error>().unwrap();
            assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Credentials, false));
            assert_mentions(error, &[cause]);
        }
    }
    for node in alternator.stats().nodes {
        assert_eq!((node.state, node.requests, node.failures), (NodeState::Healthy, 0, 0));
    }
}

#[tokio::test]
async fn requests_are_not_signed_by_default() {
    let cluster = three_nodes().start().await.unwrap();
    let (alternator, tap) = (seeded(&cluster).connect().await.unwrap(), Tap::on(&cluster));
    for way in Way::all(&alternator) {
        assert_eq!(header(&tap.see(&way, &get()).await, "authorization"), None);
    }
}

#[tokio::test]
async fn a_signature_holds_on_every_node_and_after_failover() {
    let cluster = guarded().await;
    let (alternator, tap) = (signed(&cluster).connect().await.unwrap(), Tap::on(&cluster));
    for way in all_signers(&alternator) {
        eventually(async || tap.nodes(&way, &put(100), 3).await == [0, 1, 2]).await;
    }
    cluster.node(0).kill().await;
    for way in all_signers(&alternator) {
        eventually(async || tap.nodes(&way, &put(100), 3).await == [1, 2]).await;
    }
}

#[tokio::test]
async fn a_wrong_or_missing_key_fails_at_once_and_blames_no_node() {
    let cluster = guarded().await;
    for (builder, code) in [
        (seeded(&cluster), "MissingAuthenticationTokenException"),
        (seeded(&cluster).credentials(Credentials::new(ROLE, "wrong")), "UnrecognizedClient"),
    ] {
        let alternator = builder.connect().await.unwrap();
        for way in Way::all(&alternator) {
            assert_mentions(way.run(&get()).await.unwrap_err(), &[code]);
        }
        let stats = alternator.stats();
        assert!(stats.retries == 0 && stats.nodes.iter().all(|node| node.failures == 0));
    }
}

#[tokio::test]
async fn an_sdk_clients_own_key_comes_before_the_balancers() {
    let cluster = guarded().await;
    let alternator = signed(&cluster).connect().await.unwrap();
    let error = sdk_with_key(&alternator, "wrong").run(&get()).await.unwrap_err();
    assert_mentions(error, &["UnrecognizedClient"]);
}

#[tokio::test]
async fn the_region_and_the_session_token_are_signed_and_survive_trimming() {
    let (cluster, key) = (guarded().await, Credentials::new(ROLE, SECRET));
    let builder = seeded(&cluster).credentials(key.session_token("token")).region("mars-1");
    let (alternator, tap) = (builder.trim_headers().connect().await.unwrap(), Tap::on(&cluster));
    for way in Way::all(&alternator) {
        let seen = tap.see(&way, &get()).await;
        assert_eq!(header(&seen, "x-amz-security-token"), Some("token"));
        let authorization = header(&seen, "authorization").unwrap();
        assert_mentions(authorization, &["/mars-1/dynamodb/", "x-amz-security-token"]);
    }
}

#[tokio::test]
async fn one_call_to_the_provider_serves_many_requests() {
    let cluster = guarded().await;
    let key = watch::Sender::new(Some(Credentials::new(ROLE, SECRET)));
    let (builder, calls) = with_provider(&cluster, &key);
    for way in Way::all(&builder.connect().await.unwrap()) {
        join_all([(); 10].map(async |()| way.run(&get()).await.unwrap())).await;
    }
    assert_eq!(calls.load(Relaxed), 1);
}

#[tokio::test]
async fn an_expiring_key_is_replaced_without_a_failed_request() {
    let cluster = three_nodes().credentials("old", "1").credentials("new", "2");
    let cluster = cluster.start().await.unwrap();
    let tap = Tap::on(&cluster);
    let calls = AtomicUsize::new(0);
    let now = crate::common::wall_clock();
    let environment = alternator_lb::testing::Environment::new().wall_clock(now.clone());
    let builder = seeded(&cluster).environment(environment).credentials_provider(move || {
        let soon = now() + Duration::from_secs(60);
        std::future::ready(Ok(match calls.fetch_add(1, Relaxed) {
            0 => Credentials::new("old", "1").expires_at(soon),
            _ => Credentials::new("new", "2"),
        }))
    });
    let ways = Way::all(&builder.connect().await.unwrap());
    for way in &ways {
        let signed_anew =
            |seen| header(&seen, "authorization").unwrap().contains("Credential=new/");
        eventually(async || {
            let seen = tap.see(way, &get()).await;
            crate::common::skip(Duration::from_secs(1)).await;
            signed_anew(seen)
        })
        .await;
    }
    assert_mentions(header(&tap.all("GetItem")[0], "authorization").unwrap(), &["=old/"]);
}

#[tokio::test]
async fn a_key_that_the_server_refuses_is_asked_for_again() {
    let cluster = guarded().await;
    let key = watch::Sender::new(Some(Credentials::new(ROLE, "revoked")));
    let (builder, calls) = with_provider(&cluster, &key);
    let alternator = builder.connect().await.unwrap();
    get().call(&alternator).await.unwrap_err();
    key.send_replace(Some(Credentials::new(ROLE, SECRET)));
    wait_until(|| calls.load(Relaxed) == 2).await;
    eventually(async || get().call(&alternator).await.is_ok()).await;
}

#[tokio::test]
async fn a_provider_that_fails_blames_no_node_and_is_asked_again() {
    let (cluster, key, logs) = (guarded().await, watch::Sender::new(None), Logs::capture());
    let alternator = with_provider(&cluster, &key).0.connect().await.unwrap();
    assert_no_node_is_blamed(&alternator, "the vault is sealed").await;
    assert_eq!(logs.warnings().len(), 1);
    key.send_replace(Some(Credentials::new(ROLE, SECRET)));
    get().call(&alternator).await.unwrap();
}

#[tokio::test]
async fn a_provider_that_is_slow_blames_no_node() {
    let cluster = guarded().await;
    let builder = seeded(&cluster).credentials_provider(std::future::pending);
    let alternator = builder.deadline(Duration::from_millis(50)).connect().await.unwrap();
    assert_no_node_is_blamed(&alternator, "before the deadline").await;
}

#[test]
fn keys_that_cannot_be_used_are_refused_by_name() {
    let with = |key| Alternator::builder().seed("127.0.0.1").credentials(key);
    let good = || Credentials::new(ROLE, SECRET);
    assert_refused(with(Credentials::new("", SECRET)), "credentials");
    assert_refused(with(Credentials::new("a\r\nx: y", SECRET)), "credentials");
    assert_refused(with(good().session_token("a\nb")), "credentials");
    assert_refused(with(good()).region("a/b"), "region");
    assert_refused(with(good()).credentials_provider(std::future::pending), "credentials_provider");
}
