//! An SDK's resends, and the proxy's drain.

use alternator_lb::testing::{Fault, TestCluster, wait_until};
use http::Request;
use serde_json::json;

use crate::common::{Op, TABLE, assert_mentions, eventually, string};
use crate::process::{Proxy, text};

async fn start(flags: &str) -> (TestCluster, Proxy) {
    let nodes = TestCluster::builder().nodes(2).table(TABLE, "id").start().await.unwrap();
    let proxy = Proxy::start(&format!("--seed {} {flags}", nodes.seed())).await;
    (nodes, proxy)
}

fn copy(op: &Op, invocation: &str, attempt: u32) -> Request<String> {
    let mut request = op.request();
    let headers = request.headers_mut();
    headers.insert("amz-sdk-invocation-id", invocation.parse().unwrap());
    headers.insert(
        "amz-sdk-request",
        format!("ttl=20260101T000000Z; attempt={attempt}; max=10").parse().unwrap(),
    );
    request
}

fn add() -> Op {
    Op::increment(&string("ada"))
}

fn count(nodes: &TestCluster) -> u64 {
    let item = nodes.item(TABLE, &json!({"id": string("ada")})).unwrap_or(json!({}));
    item.as_object()
        .unwrap()
        .values()
        .find_map(|value| value["N"].as_str()?.parse().ok())
        .unwrap_or(0)
}

/// Sends a first copy, and leaves while a node holds it.
async fn abandon(nodes: &TestCluster, proxy: &Proxy) {
    nodes.on_request(|_| Some(Fault::Stalled));
    tokio::select! {
        _ = proxy.send(copy(&add(), "a", 1)) => panic!("the node should hold it"),
        () = wait_until(|| nodes.counts().requests() == 1) => {}
    }
}

#[tokio::test]
async fn a_resend_gets_its_first_copys_answer_and_other_writes_do_not() {
    let (nodes, proxy) = start("").await;
    abandon(&nodes, &proxy).await;
    let resend = tokio::spawn(proxy.send(copy(&add(), "a", 2)));
    nodes.clear_hook();
    assert_eq!(resend.await.unwrap().status(), 200);
    assert_eq!(proxy.send(copy(&add(), "a", 3)).await.status(), 200);
    assert_eq!((count(&nodes), nodes.counts().requests()), (1, 1));

    let mut as_another = copy(&add(), "a", 1);
    as_another
        .headers_mut()
        .insert("authorization", "AWS4-HMAC-SHA256 Credential=other/1".parse().unwrap());
    for request in
        [copy(&add(), "b", 1), as_another, copy(&add().with("ReturnValues", "ALL_NEW"), "a", 1)]
    {
        proxy.send(request).await;
    }
    assert_eq!(count(&nodes), 4);
}

#[tokio::test]
async fn a_resend_is_forwarded_only_if_its_first_copy_certainly_did_not_run() {
    for (fault, status) in [(Fault::Shedding, 200), (Fault::ApplyThenDisconnect, 400)] {
        let (nodes, proxy) = start("").await;
        nodes.on_request(move |_| Some(fault));
        assert_eq!(proxy.send(copy(&add(), "a", 1)).await.status(), 400);
        nodes.clear_hook();
        assert_eq!(
            (proxy.send(copy(&add(), "a", 2)).await.status().as_u16(), count(&nodes)),
            (status, 1)
        );
    }
}

#[tokio::test]
async fn an_unknown_resend_is_refused_if_it_is_unsafe_unless_that_is_turned_off() {
    let (nodes, proxy) = start("").await;
    assert_mentions(text(&proxy.send(copy(&add(), "a", 2)).await), &["the outcome is unknown"]);
    assert_eq!(
        (proxy.send(copy(&Op::put(&string("bob")), "b", 2)).await.status().as_u16(), count(&nodes)),
        (200, 0)
    );

    let (nodes, proxy) = start("--forward-unknown-resends").await;
    proxy.send(copy(&add(), "a", 2)).await;
    assert_eq!(count(&nodes), 1);
}

#[tokio::test]
async fn the_retries_of_a_failing_read_do_not_multiply() {
    let (nodes, proxy) = start("--hedge=off").await;
    nodes.on_request(|_| Some(Fault::InternalError));
    for attempt in 1..=10 {
        assert_eq!(proxy.send(copy(&Op::get(&string("ada")), "a", attempt)).await.status(), 500);
    }
    assert_eq!(nodes.counts().requests(), 4 + 9);
}

#[tokio::test]
async fn sigterm_waits_for_the_writes_under_way_even_if_their_callers_have_left() {
    let (nodes, mut proxy) = start("").await;
    abandon(&nodes, &proxy).await;
    let waiting = tokio::spawn(proxy.send(copy(&add(), "b", 1)));
    wait_until(|| nodes.counts().requests() == 2).await;
    proxy.process.signal("TERM").await;
    eventually(async || proxy.admin("/readyz").await == (503, "draining\n".to_owned())).await;
    nodes.clear_hook();
    assert_eq!(waiting.await.unwrap().status(), 200);
    assert!(proxy.process.child.wait().await.unwrap().success());
    assert_eq!(count(&nodes), 2);

    let (nodes, mut proxy) = start("--drain-timeout 50ms").await;
    abandon(&nodes, &proxy).await;
    proxy.process.signal("TERM").await;
    assert!(proxy.process.child.wait().await.unwrap().success());
}
