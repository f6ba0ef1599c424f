//! Racks, datacenters and fallbacks.

use alternator_lb::testing::Fault;
use alternator_lb::{ErrorKind, Scope, Zones};

use crate::common::*;
use crate::*;

/// Nodes 0 and 1 are in east/a, 2 and 3 in east/b, 4 and 5 in west/a, and 6 in north/a.
fn regions() -> TestClusterBuilder {
    let east = TestCluster::builder().rack("east", "a", 2).rack("east", "b", 2);
    east.rack("west", "a", 2).rack("north", "a", 1).table(TABLE, "id")
}

fn rack_then_wider() -> Scope {
    Scope::rack("east", "a").or(Scope::datacenter("east")).or(Scope::datacenter("west"))
}

#[tokio::test]
async fn traffic_stays_in_scope() {
    for builder in [regions(), regions().localhost_only()] {
        let cluster = builder.start().await.unwrap();
        for (scope, nodes) in [
            (Scope::cluster(), &[0, 1, 2, 3][..]),
            (Scope::rack("east", "b"), &[2, 3]),
            (Scope::local_rack("a"), &[0, 1]),
            (Scope::rack("west", "a"), &[4, 5]),
            (Scope::datacenter("west"), &[4, 5]),
            (Scope::datacenters(["west", "north"]), &[4, 5, 6]),
            (rack_then_wider(), &[0, 1]),
        ] {
            let alternator = eager(cluster.seed()).scope(scope).connect().await.unwrap();
            until_traffic_reaches(&cluster, &alternator, nodes).await;
            more_polls(&cluster, 10).await;
            assert_eq!(reached(&cluster, &alternator).await, nodes);
            assert_eq!(warnings(&alternator), "");
        }
    }
}

#[tokio::test]
async fn the_cluster_scope_merges_the_datacenters_of_its_seeds() {
    let cluster = regions().start().await.unwrap();
    let alternator = eager(urls(&cluster, [0, 4]).join(",")).connect().await.unwrap();
    until_traffic_reaches(&cluster, &alternator, &[0, 1, 2, 3, 4, 5]).await;

    // Each datacenter is then followed through its own nodes.
    for (seed, datacenter) in [(0, "east"), (4, "west")] {
        cluster.node(seed).kill().await;
        cluster.node(seed).unlist();
        cluster.add_node_in(datacenter, "a").await.unwrap();
    }
    wait_until(|| members(&alternator) == urls(&cluster, [1, 2, 3, 5, 7, 8])).await;
}

#[tokio::test]
async fn a_datacenter_that_hangs_does_not_hold_up_the_other() {
    let cluster = regions().start().await.unwrap();
    (4..6).for_each(|at| cluster.node(at).set_fault(Fault::Hung));
    let alternator = eager(urls(&cluster, [0, 4]).join(",")).connect().await.unwrap();
    assert_eq!(members(&alternator), urls(&cluster, 0..4));
    (4..6).for_each(|at| cluster.node(at).clear_fault());
    wait_until(|| members(&alternator) == urls(&cluster, 0..6)).await;
}

#[tokio::test]
async fn the_scope_widens_while_its_nodes_are_dead_and_narrows_when_they_return() {
    let cluster = regions().start().await.unwrap();
    let alternator = eager(cluster.seed()).scope(rack_then_wider()).connect().await.unwrap();
    wait_until(|| members(&alternator).len() == 6).await;
    for (victim, left) in [(0, &[1][..]), (1, &[2, 3]), (2, &[3]), (3, &[4, 5])] {
        cluster.node(victim).kill().await;
        until_traffic_reaches(&cluster, &alternator, left).await;
    }
    for (survivor, nodes) in [(2, [2]), (0, [0])] {
        cluster.node(survivor).restart().await.unwrap();
        until_traffic_reaches(&cluster, &alternator, &nodes).await;
    }
}

#[tokio::test]
async fn the_scope_widens_while_its_nodes_hang_or_fail() {
    for fault in [Fault::Hung, Fault::InternalError] {
        let cluster = regions().start().await.unwrap();
        let alternator = eager(cluster.seed()).scope(rack_then_wider()).connect().await.unwrap();
        until_traffic_reaches(&cluster, &alternator, &[0, 1]).await;
        (0..2).for_each(|at| cluster.node(at).set_fault(fault));
        eventually(async || {
            cluster.reset_counts();
            // Reads may fail until the rack is known to be unwell.
            for key in 0..20 {
                Op::get(&string(key)).call(&alternator).await.ok();
            }
            cluster.requests() == [0, 0, 10, 10, 0, 0, 0]
        })
        .await;
        (0..2).for_each(|at| cluster.node(at).clear_fault());
        until_traffic_reaches(&cluster, &alternator, &[0, 1]).await;
    }
}

#[tokio::test]
async fn the_scope_widens_while_it_is_empty() {
    let cluster = regions().start().await.unwrap();
    let alternator = eager(cluster.seed()).scope(rack_then_wider()).connect().await.unwrap();
    (0..2).for_each(|at| cluster.node(at).unlist());
    until_traffic_reaches(&cluster, &alternator, &[2, 3]).await;
    wait_until(|| warnings(&alternator).contains(r#"rack "a" of datacenter "east""#)).await;
    cluster.node(1).relist();
    until_traffic_reaches(&cluster, &alternator, &[1]).await;
    wait_until(|| warnings(&alternator).is_empty()).await;
}

#[tokio::test]
async fn without_a_fallback_traffic_never_leaves_the_rack_but_discovery_does() {
    let cluster = regions().start().await.unwrap();
    let scope = Scope::rack("east", "a");
    let alternator = eager(cluster.seed()).scope(scope).connect().await.unwrap();
    more_polls(&cluster, 10).await;
    for at in 0..2 {
        cluster.node(at).kill().await;
    }
    let error = Op::get(&string("ada")).call(&alternator).await.unwrap_err();
    assert_eq!((error.kind(), cluster.counts().requests()), (ErrorKind::Unreachable, 0));
    cluster.add_node_in("east", "a").await.unwrap();
    wait_until(|| members(&alternator).len() == 3).await;
    assert_eq!(reached(&cluster, &alternator).await, [7]);
}

#[tokio::test]
async fn a_misspelt_name_fails_the_start_or_with_a_fallback_warns_once() {
    let cluster = regions().start().await.unwrap();
    let builder = eager(cluster.seed()).scope(Scope::datacenter("East"));
    let error = builder.connect().await.unwrap_err();
    assert_mentions(error, &[r#"datacenter "East" matches no"#, "spelling"]);

    let logs = Logs::capture();
    let scope = Scope::rack("east", "c").or(Scope::cluster());
    let alternator = eager(cluster.seed()).scope(scope).connect().await.unwrap();
    assert_eq!(reached(&cluster, &alternator).await, [0, 1, 2, 3]);
    more_polls(&cluster, 20).await;
    assert_mentions(warnings(&alternator), &[r#"rack "c""#, "spelling"]);
    assert_eq!(logs.warnings_about("discovery").len(), 1);
}

#[tokio::test]
async fn a_server_that_ignores_filters_is_reported_once() {
    let cluster = regions().ignore_filters().start().await.unwrap();
    let logs = Logs::capture();
    let scope = Scope::rack("east", "b");
    let alternator = eager(cluster.seed()).scope(scope).connect().await.unwrap();
    wait_until(|| warnings(&alternator).contains("ignores `dc=` and `rack=`")).await;
    cluster.add_node().await.unwrap();
    until_traffic_reaches(&cluster, &alternator, &[0, 1, 2, 3, 7]).await;
    more_polls(&cluster, 20).await;
    assert_eq!(logs.warnings_about("discovery").len(), 1);
}

#[tokio::test]
async fn names_reach_the_server_as_they_are() {
    let (datacenter, rack) = ("eu west&rack=1", "é+%20#");
    let cluster = nodes(1).rack(datacenter, rack, 1).rack(datacenter, "1", 1);
    let cluster = cluster.start().await.unwrap();
    let builder = eager(cluster.seed()).scope(Scope::rack(datacenter, rack));
    assert_eq!(members(&builder.connect().await.unwrap()), urls(&cluster, [1]));
}

#[test]
fn a_scope_that_the_server_would_misread_is_refused() {
    let too_long = (0..16).fold(Scope::cluster(), |chain, _| chain.or(Scope::cluster()));
    for scope in
        [Scope::datacenter(""), Scope::rack("east", ""), Scope::datacenters([""; 0]), too_long]
    {
        let error = eager("127.0.0.1").scope(scope).connect_lazy().unwrap_err();
        assert_mentions(error, &["setting `scope`"]);
    }
}

#[tokio::test]
async fn a_rack_is_a_zone_that_draws_most_of_the_traffic() {
    let cluster = regions().start().await.unwrap();
    // A wide margin, since latency on a busy machine says nothing of zones.
    let zones = Zones::prefer("b").ramp(Duration::from_millis(100)).latency_margin(1000.0);
    let alternator = eager(cluster.seed()).zones(zones).connect().await.unwrap();
    eventually(async || {
        cluster.reset_counts();
        read(&alternator, 100).await;
        cluster.requests()[2..4].iter().sum::<u64>() >= 95
    })
    .await;
    let mut local = alternator.membership().nodes();
    local.retain(|node| node.zone() == Some("b"));
    assert_eq!(sorted_urls(&local), urls(&cluster, 2..4));

    for at in 2..4 {
        cluster.node(at).kill().await;
    }
    until_traffic_reaches(&cluster, &alternator, &[0, 1]).await;
}
