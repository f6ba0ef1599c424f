//! Background tasks whose runtime ends, is parked, or is not free to work.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alternator_lb::testing::{Fault, TestCluster, TestClusterBuilder, wait_until};
use alternator_lb::{
    Alternator, Balancer, BoxError, Client, Discover, Endpoint, NodeState, NodeStats, Outcome,
};
use futures_util::FutureExt;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::common::{
    Op, RawReply, RawServer, TABLE, endpoint, eventually, runtime, seeded, string,
};
use crate::post;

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

/// Like `eventually`, outside any runtime.
fn repeat_until(mut condition: impl FnMut() -> bool) {
    let end = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < end, "the condition stays false");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Lists one node, after a wait. Each thread that asks holds a reference until it ends.
struct Tracked(Arc<()>);

impl Discover for Tracked {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        thread_local!(static HELD: OnceCell<Arc<()>> = const { OnceCell::new() });
        HELD.with(|held| _ = held.get_or_init(|| Arc::clone(&self.0)));
        tokio::time::sleep(Duration::from_millis(20)).await;
        Ok(vec![endpoint("127.0.0.1:1")])
    }
}

#[test]
fn callers_with_no_lasting_runtime_get_a_thread_that_ends_with_the_balancer() {
    for has_runtime in [false, true] {
        let held = Arc::new(());
        let start = async { Balancer::builder(Tracked(Arc::clone(&held))).connect_lazy() };
        let balancer = std::thread::scope(|it| it.spawn(|| runtime().block_on(start)).join());
        let balancer = balancer.unwrap().unwrap();
        let pick = || balancer.pick_any().is_ok();
        repeat_until(|| if has_runtime { runtime().block_on(async { pick() }) } else { pick() });
        drop(balancer);
        repeat_until(|| Arc::strong_count(&held) == 1);
    }
}

/// A client whose runtime was parked while a probe waited for its answer.
fn parked_in_a_probe() -> ([Runtime; 2], RawServer, Client) {
    let (servers, home) = (Runtime::new().unwrap(), runtime());
    let server = servers.block_on(RawServer::always(RawReply::silence()));
    let client = home.block_on(Client::builder(vec![server.endpoint()]).connect()).unwrap();
    home.block_on(async {
        tokio::select! {
            biased;
            () = wait_until(|| server.requests().iter().any(|it| it.method != "POST")) => {}
            result = post(&client) => panic!("{result:?}"),
        }
    });
    ([servers, home], server, client)
}

#[test]
fn a_shutdown_does_not_wait_for_a_parked_runtime() {
    let (_runtimes, _server, client) = parked_in_a_probe();
    runtime()
        .block_on(async { timeout(Duration::from_secs(30), client.shutdown()).await })
        .unwrap();
}

#[test]
fn a_node_is_probed_again_though_its_last_probe_was_on_a_parked_runtime() {
    let (_runtimes, server, client) = parked_in_a_probe();
    let probes = || server.requests().iter().filter(|it| it.method != "POST").count();
    let before = probes();
    runtime().block_on(eventually(async || {
        timeout(Duration::from_secs(2), post(&client)).await.ok();
        probes() > before
    }));
    server.set_reply(RawReply::ok("done"));
    runtime().block_on(eventually(async || {
        post(&client).await.is_ok() && client.stats().nodes[0].state == NodeState::Healthy
    }));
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
