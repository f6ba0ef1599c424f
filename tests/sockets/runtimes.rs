//! Clients that are used from several runtimes, which may end, be parked, or not be free to work.

use std::pin::pin;
use std::time::Duration;

use alternator_lb::testing::{Fault, TestCluster, TestClusterBuilder, wait_until};
use alternator_lb::{Alternator, Balancer, Client, Endpoint, Health, NodeStats, Outcome};
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::common::{Op, RawReply, RawServer, TABLE, eventually, runtime, seeded, skip, string};
use crate::{connections, post};

/// Runs `test` on a new runtime, with a client whose own has ended, and with one whose own is parked.
fn away_from_home<C>(
    cluster: impl Fn() -> TestClusterBuilder,
    connect: impl AsyncFn(&TestCluster) -> C,
    test: impl AsyncFn(&TestCluster, C),
) {
    for is_parked in [false, true] {
        let (servers, home) = (Runtime::new().unwrap(), runtime());
        let cluster = servers.block_on(cluster().nodes(2).table(TABLE, "id").start()).unwrap();
        let client = home.block_on(connect(&cluster));
        let _parked = is_parked.then_some(home);
        runtime().block_on(test(&cluster, client));
    }
}

async fn read(client: &Alternator) {
    Op::get(&string("a")).call(client).await.unwrap();
}

#[test]
fn discovery_goes_on_without_its_runtime() {
    let connect = async |cluster: &_| {
        seeded(cluster).refresh_interval(Duration::from_millis(20)).connect().await.unwrap()
    };
    away_from_home(TestCluster::builder, connect, async |cluster, client| {
        assert_eq!(client.membership().nodes().len(), 2);
        cluster.node(1).unlist();
        eventually(async || read(&client).map(|()| client.membership().nodes().len() == 1).await)
            .await;
    });
}

#[test]
fn a_call_that_waits_for_the_first_list_gets_it_without_the_clients_runtime() {
    let connect = async |cluster: &_| seeded(cluster).connect_lazy().unwrap();
    away_from_home(TestCluster::builder, connect, async |_, client| read(&client).await);
}

#[cfg(feature = "sigv4")]
#[test]
fn a_call_that_waits_for_a_key_gets_it_without_the_clients_runtime() {
    let connect = async |cluster: &_| {
        let provider = || async { Ok(alternator_lb::Credentials::new("id", "secret")) };
        seeded(cluster).credentials_provider(provider).connect().await.unwrap()
    };
    let cluster = || TestCluster::builder().credentials("id", "secret");
    away_from_home(cluster, connect, async |_, client| read(&client).await);
}

#[test]
fn a_table_whose_learning_has_begun_is_learnt_without_the_clients_runtime() {
    let connect = async |cluster: &TestCluster| {
        let client = seeded(cluster).token_aware().connect().await.unwrap();
        cluster.on_request(|it| (it.operation() == "DescribeTable").then_some(Fault::Stalled));
        read(&client).await;
        client
    };
    away_from_home(TestCluster::builder, connect, async |cluster, client| {
        cluster.clear_hook();
        eventually(async || read(&client).map(|()| client.token_routing(TABLE).is_active()).await)
            .await;
    });
}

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
