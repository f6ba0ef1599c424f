//! Which node is a key's coordinator. The answers are permanent.

use alternator_lb::{Alternator, Endpoint, Placement};
use serde_json::{Value, json};

use crate::common::*;
use crate::*;

/// A client for which node `i` of `cluster` is listed as `listed[i]`. Every address is translated
/// to one of the cluster's, so a listed one is never dialled.
async fn listed_as(listed: &[String], cluster: &TestCluster, placement: Placement) -> Alternator {
    let entries: Value = listed.iter().map(|url| url.trim_start_matches("http://")).collect();
    let seed = RawServer::always(RawReply::ok(entries.to_string())).await;
    let (listed, real) = (listed.to_vec(), endpoints(cluster));
    let translate = move |node: &Endpoint| {
        let at = listed.iter().position(|url| url == node.id());
        Some(real[at.unwrap()].clone())
    };
    // The nodes would list their real addresses. An empty answer leaves the seed's list in use.
    cluster.nodes().iter().for_each(|node| node.unlist());
    let builder = any_write(Alternator::builder().seed(seed.url())).placement(placement);
    let builder = builder.translate_addresses(translate);
    builder.connect().await.unwrap()
}

fn put(key: &Value) -> Op {
    Op::put(key).on(table_for(key))
}

#[tokio::test]
async fn the_official_placement_matches_every_vector() {
    let Vectors { nodes: listed, keys } = Vectors::load();
    let cluster = nodes(listed.len()).await;
    let tap = Tap::on(&cluster);
    let alternator = listed_as(&listed, &cluster, Placement::Official).await;
    assert_eq!(keys.len(), 120);
    for way in Way::all(&alternator) {
        for row in &keys {
            let node = tap.see(&way, &put(&row.key)).await.node();
            assert_eq!(node, row.official_order[0], "{}", row.key);
        }
    }
}

#[tokio::test]
async fn the_official_placement_fails_over_in_the_vectors_order() {
    let Vectors { nodes: listed, keys } = Vectors::load();
    let cluster = nodes(listed.len()).await;
    let tap = Tap::on(&cluster);
    let way = Way::Call(listed_as(&listed, &cluster, Placement::Official).await);
    let dead = [0, 3, 6];
    for node in dead {
        cluster.node(node).kill().await;
    }
    for row in &keys {
        let expected = row.official_order.iter().find(|node| !dead.contains(node));
        assert_eq!(Some(&tap.see(&way, &put(&row.key)).await.node()), expected);
    }
}

#[tokio::test]
async fn the_python_placement_sorts_bare_addresses() {
    let url = |host: &String| format!("http://{host}:8000");
    let mut hosts: Vec<_> = (1..=12).map(|last| format!("10.0.0.{last}")).collect();
    hosts.sort();
    let (by_address, mut by_url): (Vec<_>, Vec<_>) =
        hosts.iter().map(|it| (url(it), url(it))).unzip();
    by_url.sort();
    assert_ne!(by_address, by_url);
    let cluster = nodes(12).await;
    let tap = Tap::on(&cluster);
    // Both draw the same position for a key, each in its own order of the nodes.
    let python = Way::Call(listed_as(&by_address, &cluster, Placement::Python).await);
    let official = Way::Call(listed_as(&by_url, &cluster, Placement::Official).await);
    for write in (0..200).map(|key| put(&string(key))) {
        assert_eq!(tap.see(&python, &write).await.node(), tap.see(&official, &write).await.node());
    }
}

/// The expected nodes were worked out apart from this crate, from the documented bytes.
#[tokio::test]
async fn the_ring_placement_never_changes() {
    let listed = Vectors::load().nodes;
    let cluster = nodes(listed.len()).await;
    let tap = Tap::on(&cluster);
    let alternator = listed_as(&listed, &cluster, Placement::Ring).await;
    for (key, expected) in [
        (json!({"S": "ada"}), "10.0.0.100"),
        (json!({"S": "user-582"}), "10.0.0.2"),
        (json!({"S": "é👟"}), "10.0.0.2"),
        (json!({"S": "a\"b\n"}), "10.0.0.21"),
        (json!({"S": "100"}), "10.0.0.21"),
        (json!({"N": "100"}), "10.0.0.100"),
        (json!({"N": "1e2"}), "10.0.0.100"),
        (json!({"N": "100.0"}), "10.0.0.1"),
        (json!({"N": "-0.5"}), "10.0.0.4"),
        (json!({"B": "MTAw"}), "10.0.0.21"),
        (json!({"B": "/wCA"}), "10.0.0.4"),
        (json!({"B": "AA=="}), "10.0.0.21"),
    ] {
        for way in Way::all(&alternator) {
            assert_eq!(
                listed[tap.see(&way, &put(&key)).await.node()],
                format!("http://{expected}:8000"),
                "{key}"
            );
        }
    }
}

#[tokio::test]
async fn on_the_ring_a_new_node_takes_its_share_and_no_other_key_moves() {
    let listed = Vectors::load().nodes;
    let cluster = nodes(listed.len()).await;
    let tap = Tap::on(&cluster);
    let client =
        async |size| Way::Call(listed_as(&listed[..size], &cluster, Placement::Ring).await);
    let (four, five) = (client(4).await, client(5).await);
    let mut moved = 0;
    for write in (0..500).map(|key| put(&string(key))) {
        let before = tap.see(&four, &write).await.node();
        let after = tap.see(&five, &write).await.node();
        assert!(after == before || after == 4);
        moved += usize::from(after != before);
    }
    assert!((75..125).contains(&moved), "{moved}");
}
