//! Which of a key's replicas gets the request.

use std::collections::BTreeSet;

use alternator_lb::testing::Fault;
use alternator_lb::{Affinity, Placement, Scope, Zones};
use futures_util::FutureExt;

use crate::*;

fn replicas(cluster: &TestCluster, row: &Vector) -> Vec<usize> {
    let mut replicas = cluster.replicas(TABLE, row.token);
    replicas.sort_unstable();
    replicas
}

#[tokio::test]
async fn one_keys_reads_spread_over_its_replicas() {
    let cluster = twelve_nodes().start().await.unwrap();
    let way = Way::Call(token_aware(seeded(&cluster)).await);
    let row = &string_keys()[0];
    assert_routed(&cluster, &way, &vec![Op::get(&row.key); 450]).await;
    // 150 each, give or take five deviations.
    let counts = Vec::from_iter(replicas(&cluster, row).iter().map(|&at| cluster.requests()[at]));
    assert!(counts.iter().all(|count| (100..=200).contains(count)), "{counts:?}");
}

/// Lets a request choose its node, where it then counts as load until it is dropped.
fn begin(op: &Op, alternator: &Alternator) -> impl Future {
    let mut call = Box::pin(op.call(alternator));
    assert!((&mut call).now_or_never().is_none());
    call
}

#[tokio::test]
async fn reads_in_flight_together_load_the_replicas_evenly() {
    let cluster = twelve_nodes().start().await.unwrap();
    let alternator = token_aware(seeded(&cluster)).await;
    let row = &string_keys()[0];
    let read = Op::get(&row.key);
    let _begun = Vec::from_iter((0..90).map(|_| begin(&read, &alternator)));
    let mut loads = Vec::from_iter(alternator.stats().nodes.iter().map(|node| node.in_flight));
    loads.sort_unstable();
    // A background read may be among them.
    assert!(loads[9] >= 30 && loads[11] - loads[9] <= 1, "{loads:?}");
}

#[tokio::test]
async fn a_replica_that_fails_one_key_fast_does_not_attract_it() {
    fastrand::seed(1);
    let cluster = twelve_nodes().start().await.unwrap();
    let alternator = token_aware(seeded(&cluster)).await;
    let row = &string_keys()[0];
    let (write, bad) = (Op::increment(&row.key), replicas(&cluster, row)[0]);
    cluster.on_request(move |request| {
        (request.node() == bad && request.operation() == "UpdateItem")
            .then_some(Fault::InternalError)
    });
    for _ in 0..60 {
        write.call(&alternator).await.ok();
    }

    let load_on_bad = || {
        let mut nodes = alternator.stats().nodes.into_iter();
        nodes.find(|node| node.endpoint.url() == cluster.node(bad).url()).unwrap().in_flight
    };
    // Those that go there end at once, and the others stay in flight.
    let before = load_on_bad();
    let calls = (0..300).map(|_| begin(&write, &alternator));
    let elsewhere = Vec::from_iter(calls.filter(|_| load_on_bad() == before));
    assert!(elsewhere.len() >= 160, "{} of 300, where chance gives 200", elsewhere.len());
}

async fn assert_reads_stay_in_rack_b(cluster: &TestCluster, way: &Way) {
    assert_routed(cluster, way, &reads()).await;
    let requests = cluster.requests();
    assert!(requests[4..8].iter().sum::<u64>() >= 119, "{requests:?}");
}

#[tokio::test]
async fn the_replica_in_the_preferred_zone_comes_first_and_the_others_stand_in() {
    let cluster = twelve_nodes().start().await.unwrap();
    let way = Way::Call(token_aware(seeded(&cluster).zones(Zones::prefer("b"))).await);
    assert_reads_stay_in_rack_b(&cluster, &way).await;

    let row = &string_keys()[0];
    let mut replicas = replicas(&cluster, row);
    cluster.node(replicas.remove(1)).kill().await;
    assert_eq!(Tap::on(&cluster).nodes(&way, &Op::get(&row.key), 40).await, replicas);
}

#[tokio::test]
async fn a_healthy_rack_keeps_its_traffic_even_without_the_keys_replica() {
    let cluster = twelve_nodes().rack("far", "b", 3).start().await.unwrap();
    let scope = Scope::rack("dc", "b").or(Scope::datacenters(["dc", "far"]));
    let way = Way::Call(token_aware(seeded(&cluster).scope(scope)).await);
    assert_reads_stay_in_rack_b(&cluster, &way).await;

    let row = &string_keys()[0];
    cluster.node(replicas(&cluster, row)[1]).kill().await;
    let nodes = Tap::on(&cluster).nodes(&way, &Op::get(&row.key), 20).await;
    assert!(nodes.iter().all(|node| (4..8).contains(node)), "{nodes:?}");
}

#[tokio::test]
async fn dead_replicas_fail_no_request() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.start().await.unwrap();
        let (tap, row) = (Tap::on(&cluster), &string_keys()[0]);
        let way = Way::Call(token_aware(seeded(&cluster)).await);
        let (write, mut alive) = (Op::increment(&row.key), replicas(&cluster, row));
        while let Some(victim) = alive.pop() {
            cluster.node(victim).kill().await;
            let nodes = tap.nodes(&way, &write, 40).await;
            assert!(nodes == alive || alive.is_empty(), "{nodes:?}");
        }
        assert_eq!(cluster.item(TABLE, &write.1["Key"]).unwrap()["visits"]["N"], "120");
    }
}

#[tokio::test]
async fn under_affinity_clients_in_any_rack_write_to_one_fixed_replica() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.start().await.unwrap();
        let (tap, keys) = (Tap::on(&cluster), string_keys());
        let client = |rack| {
            token_aware(
                seeded(&cluster).affinity(Affinity::AnyWrite).scope(Scope::rack("dc", rack)),
            )
        };
        let (in_a, in_c) = tokio::join!(client("a"), client("c"));
        let (in_a, in_c) = (Way::Call(in_a), Way::Sdk(in_c.sdk_client()));
        let mut racks = BTreeSet::new();
        for row in &keys[..40] {
            let nodes = tap.nodes(&in_a, &Op::increment(&row.key), 2).await;
            assert_eq!(nodes, [tap.see(&in_c, &Op::put(&row.key)).await.node()]);
            assert!(replicas(&cluster, row).contains(&nodes[0]));
            racks.insert(nodes[0] / 4);
        }
        assert_eq!(racks.len(), 3);

        let write = Op::increment(&keys[0].key);
        cluster.node(tap.see(&in_a, &write).await.node()).kill().await;
        let stand_in = tap.nodes(&in_a, &write, 5).await;
        assert_eq!(stand_in, [tap.see(&in_c, &write).await.node()]);
        assert!(replicas(&cluster, &keys[0]).contains(&stand_in[0]));
    }
}

#[tokio::test]
async fn the_official_placement_keeps_its_coordinators() {
    let cluster = twelve_nodes().start().await.unwrap();
    let tap = Tap::on(&cluster);
    let official = seeded(&cluster).affinity(Affinity::AnyWrite).placement(Placement::Official);
    let plain = Way::Call(official.clone().partition_key(TABLE, "id").connect().await.unwrap());
    let aware = Way::Call(token_aware(official).await);
    for put in string_keys().iter().map(|row| Op::put(&row.key)) {
        assert_eq!(tap.see(&aware, &put).await.node(), tap.see(&plain, &put).await.node());
    }
    assert_routed(&cluster, &aware, &reads()).await;
}

#[tokio::test]
async fn a_batch_goes_to_a_node_that_holds_the_most_of_its_keys() {
    for builder in tablets_and_vnodes() {
        let cluster = builder.start().await.unwrap();
        let ways = Way::all(&token_aware(seeded(&cluster)).await);
        let tap = Tap::on(&cluster);
        for batch in string_keys().chunks(10) {
            let held =
                |node| batch.iter().filter(|row| replicas(&cluster, row).contains(&node)).count();
            let most = (0..12).map(held).max().unwrap();
            let keys = Vec::from_iter(batch.iter().map(|row| &row.key));
            for way in &ways {
                for op in [Op::batch_get(&keys), Op::batch_put(&keys)] {
                    assert_eq!(held(tap.see(way, &op).await.node()), most);
                }
            }
        }
    }
}
