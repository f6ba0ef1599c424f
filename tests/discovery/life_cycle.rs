//! Starting and stopping.

use alternator_lb::ErrorKind;
use alternator_lb::testing::Fault;
use tokio::runtime::Handle;

use crate::common::*;
use crate::*;

#[tokio::test]
async fn a_failed_start_names_each_seed_and_its_fault() {
    let cluster = nodes(1).start().await.unwrap();
    cluster.node(0).kill().await;
    let web = RawServer::always(RawReply::new(404, &[], "")).await;
    let hung = RawServer::always(RawReply::silence()).await;
    let seeds = [cluster.seed(), web.url(), hung.url()];
    let error = Alternator::builder().seeds(&seeds).connect().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Discovery);
    let faults = ["cannot connect", "/localnodes answered 404", "no whole reply"];
    for (seed, fault) in seeds.iter().zip(faults) {
        assert_mentions(&error, &[&format!("{seed}: {fault}")]);
    }
}

#[tokio::test]
async fn a_lazy_start_holds_requests_until_the_cluster_is_up() {
    let cluster = nodes(2).start().await.unwrap();
    cluster.node(0).kill().await;
    let alternator = eager(cluster.seed()).connect_lazy().unwrap();
    let come_up = async {
        wait_until(|| alternator.stats().discovery.last_error.is_some()).await;
        cluster.node(0).restart().await.unwrap();
    };
    tokio::join!(read(&alternator, 2), come_up);
    assert_eq!(cluster.requests(), [1, 1]);
}

#[tokio::test]
async fn a_request_that_outwaits_a_lazy_start_is_told_why() {
    let web = RawServer::always(RawReply::new(404, &[], "")).await;
    let builder = eager(web.url()).deadline(Duration::from_millis(50));
    let alternator = builder.connect_lazy().unwrap();
    wait_until(|| alternator.stats().discovery.last_error.is_some()).await;
    let error = Op::increment(&string("ada")).call(&alternator).await.unwrap_err();
    assert!(!error.may_have_run());
    assert_mentions(error, &[&web.url(), "404"]);
}

#[test]
fn a_lazy_start_outside_a_runtime_is_an_error() {
    let error = eager("127.0.0.1").connect_lazy().unwrap_err();
    assert_mentions(error, &["Tokio runtime"]);
}

#[tokio::test]
async fn without_discovery_the_seeds_are_the_nodes() {
    let cluster = nodes(4).start().await.unwrap();
    let builder = eager(cluster.node(1).url()).seed(cluster.node(3).url());
    let alternator = builder.without_discovery().connect().await.unwrap();
    read(&alternator, 10).await;
    assert_eq!(cluster.requests(), [0, 5, 0, 5]);
    assert_eq!(cluster.counts().polls(), 0);
}

#[tokio::test]
async fn dropping_the_last_handle_during_a_poll_ends_tasks_and_closes_sockets() {
    let cluster = nodes(3).start().await.unwrap();
    let tasks = || Handle::current().metrics().num_alive_tasks();
    let before = tasks();
    let alternator = eager(cluster.seed()).token_aware().connect().await.unwrap();
    for way in Way::all(&alternator) {
        way.run(&Op::get(&string("ada"))).await.unwrap();
    }
    wait_until(|| alternator.token_routing(TABLE).is_active()).await;
    cluster.nodes().iter().for_each(|node| node.set_fault(Fault::Hung));
    more_polls(&cluster, 2).await;
    drop(alternator);
    wait_until(|| cluster.counts().open_connections() == 0 && tasks() == before).await;
}

#[tokio::test]
async fn shutdown_closes_sockets_and_refuses_requests_on_every_clone() {
    let cluster = nodes(3).start().await.unwrap();
    let alternator = eager(cluster.seed()).connect().await.unwrap();
    read(&alternator, 6).await;
    alternator.clone().shutdown().await;
    let error = Op::get(&string("ada")).call(&alternator).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Closed);
    wait_until(|| cluster.counts().open_connections() == 0).await;
    assert_eq!(cluster.counts().requests(), 6);
}
