//! Connections that are used from several runtimes, which may end or be parked.

use std::pin::pin;
use std::time::Duration;

use alternator_lb::testing::{Environment, Fault, TestCluster, wait_until};
use alternator_lb::{Alternator, Client, Health};
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::common::{RawReply, RawServer, runtime, skip};
use crate::{connections, post};

/// A server and its client, which sends no probes. Their runtime keeps running.
fn with_connections(most: usize) -> (Runtime, RawServer, Client) {
    let home = Runtime::new().unwrap();
    let server = home.block_on(RawServer::always(RawReply::ok("done")));
    let builder = Client::builder(vec![server.endpoint()]).max_connections_per_node(most);
    let client = home.block_on(builder.health(Health::disabled()).connect()).unwrap();
    (home, server, client)
}

/// As blocking code does that has a runtime for each thread.
#[test]
fn runtimes_that_are_parked_between_calls_share_a_connection() {
    let (_home, server, client) = with_connections(1);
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
    let (_home, server, client) = with_connections(1);
    let (parked, other) = (runtime(), runtime());
    parked.block_on(async { assert!(post(&client).now_or_never().is_none()) });
    assert_eq!(other.block_on(post(&client)).unwrap(), "done");

    // The dial may still finish, but the limit on connections holds.
    parked.block_on(wait_until(|| server.connections() > 1 && server.open_connections() == 1));
    assert_eq!(parked.block_on(post(&client)).unwrap(), "done");
}

/// A process that is frozen between calls, as serverless functions are, closes nothing meanwhile.
#[test]
fn a_connection_that_is_past_its_idle_timeout_is_not_used_before_it_is_closed() {
    let (_home, server, client) = with_connections(1);
    runtime().block_on(async {
        post(&client).await.unwrap();
        skip(Duration::from_secs(61)).await;
        post(&client).await.unwrap();
    });
    assert_eq!(server.connections(), 2);
}

/// A large pool keeps connections apart for each thread, but they are not that thread's own.
#[test]
fn connections_that_one_thread_has_freed_serve_another_and_close_with_the_client() {
    const CONNECTIONS: usize = 24;
    let (home, server, client) = with_connections(CONNECTIONS);
    let post_at_once = |runtime: &Runtime, count| {
        runtime.block_on(try_join_all((0..count).map(|_| post(&client)))).unwrap();
    };
    // None of them ends, which would close the idle connections that it watches.
    let [first, others @ ..] = &[(); 5].map(|()| runtime());
    post_at_once(first, CONNECTIONS);
    first.block_on(wait_until(|| server.connections() == CONNECTIONS));
    post_at_once(first, CONNECTIONS);
    std::thread::scope(|scope| {
        for (runtime, count) in others.iter().zip([1, 12, CONNECTIONS, 3 * CONNECTIONS]) {
            scope.spawn(move || (0..20).for_each(|_| post_at_once(runtime, count)));
        }
    });
    post_at_once(first, CONNECTIONS);
    assert_eq!((server.connections(), connections(&client)), (CONNECTIONS, CONNECTIONS));
    home.block_on(client.shutdown());
    home.block_on(wait_until(|| server.open_connections() == 0));
}

/// A request that waits for the connect timeout then fails, since its deadline comes first.
async fn never_done_waiting(server: &RawServer, most_connections: usize) -> Client {
    let builder = Client::builder(vec![server.endpoint()]).health(Health::disabled());
    let builder = builder.connect_timeout(Duration::from_secs(60));
    builder.max_connections_per_node(most_connections).connect().await.unwrap()
}

#[test]
fn a_parked_runtime_with_all_the_dials_that_are_allowed_holds_up_no_other() {
    let (home, parked) = (Runtime::new().unwrap(), runtime());
    let server = home.block_on(RawServer::always(RawReply::ok("done")));
    let client = home.block_on(never_done_waiting(&server, 100));
    parked.block_on(tokio::task::unconstrained(async {
        let mut calls = Vec::from_iter((0..40).map(|_| Box::pin(post(&client))));
        calls.iter_mut().for_each(|call| assert!(call.now_or_never().is_none()));
    }));
    assert_eq!(home.block_on(post(&client)).unwrap(), "done");
}

#[test]
fn a_connection_that_a_cancelled_call_closes_is_replaced_on_the_waiters_runtime() {
    let (home, parked) = (Runtime::new().unwrap(), runtime());
    let server = home.block_on(RawServer::always(RawReply::silence()));
    let client = home.block_on(never_done_waiting(&server, 1));
    let (mut cancelled, mut waiting) = (Box::pin(post(&client)), pin!(post(&client)));
    parked.block_on(async {
        tokio::select! {
            biased;
            () = wait_until(|| server.requests().len() == 1) => {}
            result = &mut cancelled => panic!("{result:?}"),
        }
    });
    server.set_reply(RawReply::ok("done"));
    home.block_on(async { assert!((&mut waiting).now_or_never().is_none()) });
    parked.block_on(async { drop(cancelled) });
    assert_eq!(home.block_on(waiting).unwrap(), "done");
}

#[tokio::test]
async fn a_dial_that_was_paused_in_its_handshake_is_not_held_against_the_node() {
    let server = RawServer::always(RawReply::ok("done")).await;
    let environment = Environment::new().connector(async |address| {
        skip(Duration::from_secs(3)).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
        tokio::net::TcpStream::connect(address).await
    });
    let builder = Client::builder(vec![server.endpoint()]).environment(environment);
    let client = builder.health(Health::disabled()).connect().await.unwrap();
    assert_eq!(post(&client).await.unwrap(), "done");
    assert_eq!(client.stats().nodes[0].failures, 0);
}
