//! Which writes meet at one coordinator, and what cannot pull them apart.

use std::collections::BTreeSet;

use alternator_lb::testing::{Fault, wait_until};
use alternator_lb::{Compression, Placement, Ring, Scope};
use futures_util::future::join_all;
use serde_json::Value;

use crate::common::*;
use crate::*;

#[tokio::test]
async fn each_mode_pins_its_own_kinds_of_write() {
    let cluster = nodes(4).await;
    let (tap, key) = (Tap::on(&cluster), &string("ada"));
    let if_absent = "attribute_not_exists(absent)";
    let reads = [Op::get(key), Op::query("id", key), Op::batch_get(&[key])];
    let blind_writes = [Op::put(key), Op::delete(key), Op::batch_put(&[key])];
    let reading_writes = [
        Op::increment(key),
        Op::put(key).with("ConditionExpression", if_absent),
        Op::delete(key).with("ConditionExpression", if_absent),
        Op::put(key).with("ReturnValues", "ALL_OLD"),
        Op::delete(key).with("ReturnValues", "ALL_OLD"),
    ];
    let mut coordinators = BTreeSet::new();
    for (builder, pins_reading, pins_blind) in [
        (seeded(&cluster), false, false),
        (any_write(seeded(&cluster)).affinity(Affinity::ReadModifyWrite), true, false),
        (any_write(seeded(&cluster)), true, true),
    ] {
        for way in Way::all(&builder.connect().await.unwrap()) {
            for (ops, is_pinned) in
                [(&reads[..], false), (&blind_writes, pins_blind), (&reading_writes, pins_reading)]
            {
                for op in ops {
                    let nodes = tap.nodes(&way, op, 4).await;
                    assert_eq!(nodes.len() == 1, is_pinned, "{op:?} reached {nodes:?}");
                    coordinators.extend(nodes.into_iter().filter(|_| is_pinned));
                }
            }
        }
    }
    assert_eq!(coordinators.len(), 1);
}

#[tokio::test]
async fn a_compressed_write_meets_the_others() {
    let cluster = nodes(4).await;
    let (tap, key) = (Tap::on(&cluster), string("a".repeat(2000)));
    let builder = any_write(seeded(&cluster));
    let plain = Way::Call(builder.clone().connect().await.unwrap());
    let coordinator = tap.see(&plain, &Op::put(&key)).await.node();
    let alternator = builder.compress_requests(Compression::gzip()).connect().await.unwrap();
    let own_config = alternator.sdk_config(alternator.sdk_client().config().to_builder());
    let own = Way::Sdk(aws_sdk_dynamodb::Client::from_conf(own_config.build()));
    for way in Way::all(&alternator).iter().chain([&own]) {
        assert_eq!(tap.nodes(way, &Op::put(&key), 4).await, [coordinator]);
        assert!(tap.all("PutItem").pop().unwrap().raw_body().len() < 500);
    }
}

#[tokio::test]
async fn a_batch_goes_where_most_of_its_items_would() {
    let cluster = nodes(3).await;
    let tap = Tap::on(&cluster);
    for placement in [Placement::Ring, Placement::Official] {
        let builder = any_write(seeded(&cluster)).placement(placement);
        let ways = Way::all(&builder.connect().await.unwrap());
        let mut keys_of: [Vec<Value>; 3] = Default::default();
        for key in (0..100).map(string) {
            keys_of[tap.see(&ways[0], &Op::put(&key)).await.node()].push(key);
        }
        let [a, b, c] = &keys_of;
        let lower = (1..3).min_by_key(|&at| cluster.node(at).url()).unwrap();
        for (keys, winner) in [
            (&[&a[0], &b[0], &b[1], &c[0]][..], 1),
            (&[&a[0], &a[1], &c[0], &c[1], &c[2]], 2),
            (&[&c[0], &b[0]], lower),
        ] {
            for way in &ways {
                assert_eq!(tap.nodes(way, &Op::batch_put(keys), 3).await, [winner]);
            }
        }
    }
}

#[tokio::test]
async fn bounded_load_does_not_spread_one_keys_writes() {
    let cluster = nodes(4).await;
    let builder = any_write(seeded(&cluster)).strategy(Ring::new().balance_factor(1.1));
    let alternator = builder.connect().await.unwrap();
    let write = Op::increment(&string("ada"));
    // Held, so that all of them are in flight at once.
    cluster.on_request(|_| Some(Fault::Stalled));
    let release = async {
        wait_until(|| cluster.counts().requests() == 40).await;
        cluster.clear_hook();
    };
    let (replies, ()) = tokio::join!(join_all((0..40).map(|_| write.call(&alternator))), release);
    assert!(replies.iter().all(Result::is_ok));
    assert!(cluster.requests().contains(&40), "{:?}", cluster.requests());
}

#[tokio::test]
async fn clients_in_two_racks_agree_on_writes_and_keep_reads_at_home() {
    let racks = TestCluster::builder().rack("east", "a", 2).rack("east", "b", 2);
    let cluster = with_tables(racks.rack("west", "a", 2)).start().await.unwrap();
    let tap = Tap::on(&cluster);
    for placement in [Placement::Ring, Placement::Official] {
        let client = async |scope, members| {
            let builder = any_write(seeded(&cluster)).placement(placement).scope(scope);
            let alternator = builder.connect().await.unwrap();
            wait_until(|| alternator.membership().nodes().len() == members).await;
            Way::Call(alternator)
        };
        let a = client(Scope::rack("east", "a"), 4).await;
        let b = client(Scope::local_rack("b").or(Scope::datacenter("west")), 6).await;
        let mut coordinators = BTreeSet::new();
        for key in (0..60).map(string) {
            let node = tap.see(&a, &Op::put(&key)).await.node();
            assert_eq!(tap.see(&b, &Op::increment(&key)).await.node(), node);
            coordinators.insert(node);
        }
        assert_eq!(Vec::from_iter(coordinators), [0, 1, 2, 3]);
        for (way, home) in [(&a, [0, 1]), (&b, [2, 3])] {
            eventually(async || tap.nodes(way, &Op::get(&string("ada")), 8).await == home).await;
        }
    }
}

#[tokio::test]
async fn clients_agree_on_a_stand_in_while_the_coordinator_is_down() {
    let cluster = nodes(5).await;
    let (tap, write) = (Tap::on(&cluster), Op::increment(&string("ada")));
    let client = async || Way::Call(any_write(seeded(&cluster)).connect().await.unwrap());
    let (first, second) = (client().await, client().await);
    let coordinator = cluster.node(tap.see(&first, &write).await.node());
    coordinator.kill().await;
    let stand_in = tap.see(&first, &write).await.node();
    for way in [&first, &second] {
        assert_eq!(tap.nodes(way, &write, 10).await, [stand_in]);
    }
    coordinator.restart().await.unwrap();
    eventually(async || tap.nodes(&first, &write, 5).await == [coordinator.index()]).await;
}
