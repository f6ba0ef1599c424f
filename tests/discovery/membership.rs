//! Nodes that come, go, crash and hang.

use alternator_lb::testing::{Fault, wait_until};
use alternator_lb::{NodeState, Symptom};
use futures_util::FutureExt;
use futures_util::future::join_all;

use crate::common::*;
use crate::*;

#[tokio::test]
async fn five_nodes_each_get_a_fifth_from_the_first_request() {
    for builder in [nodes(5), nodes(5).localhost_only()] {
        let cluster = builder.start().await.unwrap();
        let alternator = seeded(&cluster).connect().await.unwrap();
        read(&alternator, 5).await;
        assert_eq!(cluster.requests(), [1; 5]);
        join_all([(); 5].map(|()| read(&alternator, 199))).await;
        let requests = cluster.requests();
        assert!(requests.iter().all(|count| (190..=210).contains(count)), "{requests:?}");
    }
}

#[tokio::test]
async fn killing_the_seed_loses_no_write_and_repeats_none() {
    for builder in [nodes(5), nodes(5).localhost_only()] {
        let cluster = builder.start().await.unwrap();
        let alternator = seeded(&cluster).connect().await.unwrap();
        let increment = Op::increment(&string("ada"));
        let write = async || {
            for _ in 0..10 {
                increment.call(&alternator).await.unwrap();
            }
        };
        // The first round leaves idle connections to the seed, which the second finds cut.
        join_all((0..20).map(|_| write())).await;
        assert!(cluster.node(0).counts().open_connections() > 1);
        cluster.node(0).kill().await;
        join_all((0..20).map(|_| write())).await;
        let item = cluster.item(TABLE, &increment.1["Key"]).unwrap();
        assert_eq!(item["visits"]["N"], "400");
    }
}

#[tokio::test]
async fn discovery_outlives_its_seed() {
    let cluster = nodes(3).start().await.unwrap();
    let alternator = eager(cluster.seed()).connect().await.unwrap();
    cluster.node(0).kill().await;
    cluster.node(0).unlist();
    cluster.add_node().await.unwrap();
    wait_until(|| members(&alternator) == urls(&cluster, 1..4)).await;
    assert_eq!(reached(&cluster, &alternator).await, [1, 2, 3]);
    assert_eq!(alternator.stats().retries, 0);
}

#[tokio::test]
async fn a_seed_that_is_not_listed_gets_no_traffic() {
    let cluster = nodes(3).start().await.unwrap();
    cluster.node(0).unlist();
    let alternator = eager(cluster.seed()).connect().await.unwrap();
    assert_eq!(reached(&cluster, &alternator).await, [1, 2]);
}

#[tokio::test]
async fn a_node_listed_before_its_port_opens_gets_traffic_once_it_serves() {
    let cluster = nodes(3).start().await.unwrap();
    let alternator = eager(cluster.seed()).connect().await.unwrap();
    let newcomer = cluster.add_stopped_node().await.unwrap();
    wait_until(|| members(&alternator).len() == 4).await;
    for _ in 0..40 {
        Op::increment(&string("ada")).call(&alternator).await.unwrap();
    }
    newcomer.restart().await.unwrap();
    until_traffic_reaches(&cluster, &alternator, &[0, 1, 2, 3]).await;
}

#[tokio::test]
async fn being_listed_again_does_not_clear_a_crashed_node() {
    let cluster = nodes(3).start().await.unwrap();
    let alternator = eager(cluster.seed()).connect().await.unwrap();
    let crashed = cluster.node(1);
    let is_out = || {
        state_of(&alternator.stats(), &crashed) == Some(NodeState::Ejected(Symptom::Unreachable))
    };
    crashed.kill().await;
    eventually(async || reached(&cluster, &alternator).await == [0, 2] && is_out()).await;
    let retries = alternator.stats().retries;

    // A change of members makes a new snapshot, which must carry the node's health over.
    cluster.add_node().await.unwrap();
    wait_until(|| members(&alternator).len() == 4).await;
    more_polls(&cluster, 5).await;
    assert_eq!(reached(&cluster, &alternator).await, [0, 2, 3]);
    assert!(is_out());
    assert_eq!(alternator.stats().retries, retries);
}

#[tokio::test]
async fn when_every_known_node_is_replaced_the_seed_is_asked_again() {
    let listing = |cluster: &TestCluster| {
        let addresses: Vec<_> = cluster.nodes().iter().map(|node| node.address()).collect();
        RawReply::ok(serde_json::to_vec(&addresses).unwrap())
    };
    let old = nodes(20).start().await.unwrap();
    let new = nodes(2).start().await.unwrap();
    let seed = RawServer::always(listing(&old)).await;
    let name = format!("localhost:{}", seed.address().port());
    let alternator = eager(name).connect().await.unwrap();
    more_polls(&old, 3).await;
    // No connection to the seed is left, so its name has to be resolved again.
    wait_until(|| seed.open_connections() == 0).await;

    seed.set_reply(listing(&new));
    join_all(old.nodes().iter().map(|node| node.kill())).await;
    wait_until(|| members(&alternator) == urls(&new, 0..2)).await;
    assert_eq!(reached(&new, &alternator).await, [0, 1]);
}

#[tokio::test]
async fn a_seed_that_hangs_delays_neither_the_start_nor_a_refresh() {
    // A client that waits for the seed never wins this race; one on a busy machine may lose it.
    eventually(async || {
        let cluster = nodes(2).start().await.unwrap();
        let hung = RawServer::always(RawReply::silence()).await;
        let alternator = eager(hung.url()).seed(cluster.seed()).connect().await.unwrap();
        cluster.add_node().await.unwrap();
        wait_until(|| members(&alternator).len() == 3).await;
        let is_still_asking = (hung.connections(), hung.open_connections()) == (1, 1);
        wait_until(|| warnings(&alternator).contains(&hung.url())).await;
        is_still_asking
    })
    .await;
}

#[tokio::test]
async fn a_known_node_that_hangs_is_overtaken_by_another() {
    let cluster = nodes(3).start().await.unwrap();
    let logs = Logs::capture();
    let alternator = eager(cluster.seed()).connect().await.unwrap();
    cluster.node(0).set_fault(Fault::Hung);
    cluster.node(1).set_fault(Fault::Hung);
    cluster.add_node().await.unwrap();
    wait_until(|| members(&alternator).len() == 4).await;
    assert_eq!(logs.warnings(), [""; 0]);
}

#[tokio::test]
async fn seeds_of_one_datacenter_share_one_poll_and_one_connection() {
    let cluster = nodes(3).start().await.unwrap();
    let alternator = eager(urls(&cluster, 0..3).join(", ")).connect().await.unwrap();
    more_polls(&cluster, 10).await;
    wait_until(|| cluster.counts().open_connections() == 1).await;
    cluster.reset_counts();
    more_polls(&cluster, 30).await;
    assert!(cluster.counts().connections() < 10);
    assert_eq!(members(&alternator), urls(&cluster, 0..3));
}

#[tokio::test]
async fn a_watcher_sees_each_change_and_nothing_else() {
    let cluster = nodes(5).start().await.unwrap();
    let alternator = eager(cluster.seed()).connect().await.unwrap();
    let mut membership = alternator.membership();
    // The test cluster shuffles every reply.
    more_polls(&cluster, 10).await;
    assert_eq!(membership.changed().now_or_never(), None);

    cluster.add_node().await.unwrap();
    assert_eq!(sorted_urls(&membership.changed().await.unwrap()), urls(&cluster, 0..6));
    cluster.node(0).unlist();
    assert_eq!(sorted_urls(&membership.changed().await.unwrap()), urls(&cluster, 1..6));
    drop(alternator);
    assert_eq!(membership.changed().await, None);
}

#[tokio::test]
async fn a_refused_connection_brings_the_next_poll_forward() {
    let cluster = nodes(3).start().await.unwrap();
    let hour = Duration::from_secs(3600);
    let alternator = seeded(&cluster).refresh_interval(hour).connect().await.unwrap();
    cluster.node(2).kill().await;
    cluster.node(2).unlist();
    read(&alternator, 3).await;
    wait_until(|| members(&alternator) == urls(&cluster, 0..2)).await;
}
