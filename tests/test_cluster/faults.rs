//! What each fault does to the client and to the store.

use std::time::{Duration, Instant};

use alternator_lb::testing::{Fault, TestNode, wait_until};
use bytes::Bytes;
use http::{Request, Response};
use serde_json::json;
use tokio::task::JoinHandle;

use crate::client::*;

fn in_background(
    node: &TestNode,
    request: Request<Bytes>,
) -> JoinHandle<hyper::Result<Response<Bytes>>> {
    let node = node.clone();
    tokio::spawn(async move { send(&node, request).await })
}

#[tokio::test]
async fn each_fault_gives_its_answer_and_applies_the_write_or_not() {
    for (fault, answer, applied) in [
        (Fault::InternalError, Some((500, "InternalServerError")), 0),
        (Fault::Shedding, Some((400, "RequestLimitExceeded")), 0),
        (Fault::Throttling, Some((400, "ThrottlingException")), 0),
        (Fault::Disconnect, None, 0),
        (Fault::ApplyThenDisconnect, None, 1),
        (Fault::ApplyThenInternalError, Some((500, "InternalServerError")), 1),
    ] {
        let (cluster, node) = one_node().await;
        node.set_fault(fault);
        let reply = send(&node, increment()).await.ok().map(|r| (r.status().as_u16(), json_of(&r)));
        assert_eq!(reply.as_ref().map(|(status, body)| (*status, error_of(body))), answer);
        assert_eq!(counter(&cluster), applied, "{fault:?}");
        assert_eq!(send(&node, get("/")).await.unwrap().status(), 200);
        node.clear_fault();
        send(&node, increment()).await.unwrap();
        assert_eq!((counter(&cluster), cluster.requests()), (applied + 1, vec![2]));
    }
}

#[tokio::test]
async fn a_slow_node_answers_no_sooner_than_its_delay() {
    let (cluster, node) = one_node().await;
    let (delay, start) = (Duration::from_millis(30), Instant::now());
    node.set_fault(Fault::Slow(delay));
    send(&node, increment()).await.unwrap();
    assert!(start.elapsed() >= delay);
    assert_eq!(counter(&cluster), 1);
}

#[tokio::test]
async fn shedding_closes_the_connection_without_saying_so() {
    let (_cluster, node) = one_node().await;
    node.set_fault(Fault::Shedding);
    let mut connection = Connection::to(&node).await;
    let reply = connection.send(increment()).await.unwrap();
    assert_eq!(reply.headers().get("connection"), None);
    wait_until(|| connection.is_closed()).await;
}

#[tokio::test]
async fn a_hung_node_holds_everything_and_a_stalled_one_only_data() {
    let (cluster, node) = one_node().await;
    node.set_fault(Fault::Hung);
    let [write, probe, poll] =
        [increment(), get("/"), get("/localnodes")].map(|r| in_background(&node, r));
    wait_until(|| {
        let counts = node.counts();
        [counts.requests(), counts.health_checks(), counts.polls()] == [1; 3]
    })
    .await;
    assert!(!probe.is_finished() && !poll.is_finished());

    node.set_fault(Fault::Stalled);
    probe.await.unwrap().unwrap();
    poll.await.unwrap().unwrap();
    assert_eq!(counter(&cluster), 0);

    node.clear_fault();
    write.await.unwrap().unwrap();
    assert_eq!(counter(&cluster), 1);
}

#[tokio::test]
async fn a_held_write_outlives_its_client_but_not_its_node() {
    let (cluster, node) = one_node().await;
    node.set_fault(Fault::Stalled);
    let lost = in_background(&node, increment());
    wait_until(|| node.counts().requests() == 1).await;
    node.restart().await.unwrap();
    assert!(lost.await.unwrap().is_err());

    let abandoned = in_background(&node, increment());
    wait_until(|| node.counts().requests() == 2).await;
    abandoned.abort();
    wait_until(|| node.counts().open_connections() == 0).await;
    node.clear_fault();
    wait_until(|| counter(&cluster) > 0).await;
    assert_eq!(counter(&cluster), 1);
}

#[tokio::test]
async fn closing_idle_connections_spares_busy_ones() {
    let (cluster, node) = one_node().await;
    node.close_idle_connections().await;
    let mut idle = Connection::to(&node).await;
    idle.send(get("/")).await.unwrap();
    cluster.on_request(|_| Some(Fault::Stalled));
    let busy = in_background(&node, increment());
    wait_until(|| node.counts().requests() == 1).await;

    node.close_idle_connections().await;
    cluster.reset_counts();
    assert_eq!((node.counts().connections(), node.counts().open_connections()), (0, 1));
    assert!(idle.send(get("/")).await.is_err());
    cluster.clear_hook();
    assert_eq!(busy.await.unwrap().unwrap().status(), 200);
}

#[tokio::test]
async fn the_hook_fails_only_the_requests_that_it_picks() {
    let (cluster, _) = one_node().await;
    cluster.add_node().await.unwrap();
    cluster.on_request(|request| {
        let picked = request.node() == 1
            && request.operation() == "GetItem"
            && request.json()["Key"]["id"]["S"] == "bad";
        picked.then_some(Fault::InternalError)
    });
    for (node, id, error) in [(1, "bad", "InternalServerError"), (1, "good", ""), (0, "bad", "")] {
        let read = json!({"TableName": "items", "Key": {"id": {"S": id}}});
        assert_eq!(error_of(&call(&cluster.node(node), "GetItem", read).await), error);
    }
}
