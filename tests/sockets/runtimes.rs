//! Clients that are used from several runtimes, which may end, be parked, or not be free to work.

use std::pin::pin;
use std::time::Duration;

use alternator_lb::testing::{Fault, TestCluster, wait_until};
use alternator_lb::{Alternator, Balancer, Client, Endpoint, NodeStats, Outcome};
use futures_util::FutureExt;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::common::{RawReply, RawServer, eventually, runtime};
use crate::post;

/// `leave` returns the runtime that made the client, if it is to stay parked.
fn assert_discovery_goes_on(leave: fn(Runtime) -> Option<Runtime>) {
    let (servers, home) = (Runtime::new().unwrap(), runtime());
    let cluster = servers.block_on(TestCluster::builder().nodes(2).table("t", "id").start());
    let cluster = cluster.unwrap();
    let builder = Alternator::builder().refresh_interval(Duration::from_millis(20));
    let client = home.block_on(builder.seed(cluster.seed()).connect()).unwrap();
    let _parked = leave(home);

    assert_eq!(client.membership().nodes().len(), 2);
    cluster.node(1).unlist();
    let request = json!({"TableName": "t", "Key": {"id": {"S": "a"}}});
    runtime().block_on(eventually(async || {
        client.call::<Value>("GetItem", &request).await.unwrap();
        client.membership().nodes().len() == 1
    }));
}

#[test]
fn discovery_goes_on_after_its_runtime_has_ended() {
    assert_discovery_goes_on(|_| None);
}

#[test]
fn discovery_goes_on_while_its_runtime_is_parked() {
    assert_discovery_goes_on(Some);
}

/// A server and its client, which may have one connection. Their runtime keeps running.
fn one_connection() -> (Runtime, RawServer, Client) {
    let home = Runtime::new().unwrap();
    let server = home.block_on(RawServer::always(RawReply::ok("done")));
    let builder = Client::builder(vec![server.endpoint()]).max_connections_per_node(1);
    let client = home.block_on(builder.connect_timeout(Duration::from_secs(1)).connect()).unwrap();
    (home, server, client)
}

/// As blocking code does that has a runtime for each thread.
#[test]
fn runtimes_that_are_parked_between_calls_share_a_connection() {
    let (_home, server, client) = one_connection();
    for runtime in [runtime(), runtime(), runtime()].iter().cycle().take(9) {
        assert_eq!(runtime.block_on(post(&client)).unwrap(), "done");
    }
    assert_eq!((server.requests().len(), server.connections()), (9, 1));
}

/// As tests do that share a client, and have a runtime each.
#[test]
fn a_write_outlives_the_runtime_that_opened_its_connection() {
    let (home, opener, writer) = (Runtime::new().unwrap(), Runtime::new().unwrap(), runtime());
    let cluster = home.block_on(TestCluster::builder().nodes(1).table("t", "id").start()).unwrap();
    let client = home.block_on(Alternator::builder().seed(cluster.seed()).connect()).unwrap();
    let item = json!({"TableName": "t", "Item": {"id": {"S": "a"}}, "ReturnValues": "ALL_OLD"});
    let write = || client.call::<Value>("PutItem", &item);
    opener.block_on(write()).unwrap();

    cluster.node(0).set_fault(Fault::Stalled);
    let mut unanswered = pin!(write());
    writer.block_on(async { assert!((&mut unanswered).now_or_never().is_none()) });
    drop(opener);
    cluster.node(0).clear_fault();
    writer.block_on(unanswered).unwrap();
}

#[test]
fn a_dial_that_is_left_on_a_parked_runtime_holds_up_no_other() {
    let (_home, server, client) = one_connection();
    let (parked, other) = (runtime(), runtime());
    parked.block_on(async { assert!(post(&client).now_or_never().is_none()) });
    assert_eq!(other.block_on(post(&client)).unwrap(), "done");

    // The dial may still finish, but the limit on connections holds.
    parked.block_on(wait_until(|| server.connections() > 1 && server.open_connections() == 1));
    assert_eq!(parked.block_on(post(&client)).unwrap(), "done");
}

#[test]
fn a_large_fleet_is_watched_whether_or_not_a_blocking_thread_is_free() {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().max_blocking_threads(1).build().unwrap().block_on(async {
        let node = |port| format!("127.0.0.1:{port}").parse::<Endpoint>().unwrap();
        let balancer = Balancer::builder(Vec::from_iter((1..=600).map(node)));
        let balancer = balancer.connect().await.unwrap();
        let eject_one = async || {
            let lease = balancer.pick_any().unwrap();
            let failed = lease.endpoint().clone();
            lease.finish(Outcome::Unreachable);
            let is_out = |it: &NodeStats| it.endpoint == failed && it.state.symptom().is_some();
            wait_until(|| balancer.stats().nodes.iter().any(is_out)).await;
        };
        eject_one().await;
        let (_release, released) = std::sync::mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || released.recv());
        eject_one().await;
    });
}
