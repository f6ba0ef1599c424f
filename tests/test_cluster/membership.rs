//! Addresses, `/localnodes`, and the lives of nodes.

use std::io::ErrorKind;

use alternator_lb::testing::{TestCluster, TestNode, wait_until};
use tokio::net::{TcpSocket, TcpStream};

use crate::client::{Connection, get, json_of, send};
use crate::tables::indexed_table;

/// The indices of the nodes that `/localnodes` lists, in its order.
async fn listing(cluster: &TestCluster, asked: usize, query: &str) -> Vec<usize> {
    let reply = send(&cluster.node(asked), get(&format!("/localnodes{query}"))).await.unwrap();
    let entries: Vec<String> = serde_json::from_slice(reply.body()).unwrap();
    let index = |entry: &String| {
        let spelt = |node: &TestNode| [node.address().to_string(), node.address().ip().to_string()];
        cluster.nodes().iter().position(|node| spelt(node).contains(entry)).unwrap()
    };
    entries.iter().map(index).collect()
}

async fn listed(cluster: &TestCluster, asked: usize, query: &str) -> Vec<usize> {
    let mut indices = listing(cluster, asked, query).await;
    indices.sort_unstable();
    indices
}

async fn refuses(node: &TestNode) -> bool {
    let attempt = TcpStream::connect(node.address()).await;
    attempt.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

#[tokio::test]
async fn localnodes_covers_one_datacenter_and_obeys_filters() {
    let builder = TestCluster::builder().rack("eu", "a", 2).rack("eu", "b c", 1).rack("us", "a", 1);
    let cluster = builder.start().await.unwrap();
    assert_eq!(listed(&cluster, 0, "").await, [0, 1, 2]);
    assert_eq!(listed(&cluster, 3, "").await, [3]);
    assert_eq!(listed(&cluster, 0, "?dc=us").await, [3]);
    assert_eq!(listed(&cluster, 0, "?dc=&rack=a").await, [0, 1]);
    assert_eq!(listed(&cluster, 3, "?rack=b%20c&dc=eu").await, [2]);
    assert!(listed(&cluster, 0, "?dc=mars").await.is_empty());
    assert_eq!(cluster.counts().polls(), 6);
}

#[tokio::test]
async fn an_old_server_ignores_filters_and_the_order_varies() {
    let cluster = TestCluster::builder().nodes(6).ignore_filters().start().await.unwrap();
    assert_eq!(listed(&cluster, 0, "?dc=mars&rack=x").await, [0, 1, 2, 3, 4, 5]);
    assert_ne!(listing(&cluster, 0, "").await, listing(&cluster, 0, "").await);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn nodes_share_a_port_and_are_listed_as_bare_addresses() {
    let cluster = TestCluster::start(2).await.unwrap();
    let [first, second] = [0, 1].map(|index| cluster.node(index).address());
    assert_eq!(first.port(), second.port());
    let reply = json_of(&send(&cluster.node(0), get("/localnodes")).await.unwrap());
    assert!(reply.as_array().unwrap().contains(&second.ip().to_string().into()));
    assert_ne!(TestCluster::start(1).await.unwrap().node(0).address().ip(), first.ip());
}

#[tokio::test]
async fn localhost_nodes_are_listed_with_their_ports() {
    let cluster = TestCluster::builder().nodes(1).localhost_only().start().await.unwrap();
    let reply = json_of(&send(&cluster.node(0), get("/localnodes")).await.unwrap());
    assert_eq!(reply[0], format!("127.0.0.1:{}", cluster.node(0).address().port()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_node_refuses_connections_but_keeps_its_address_and_listing() {
    for builder in [TestCluster::builder(), TestCluster::builder().localhost_only()] {
        let cluster = builder.nodes(2).start().await.unwrap();
        let node = cluster.node(1);
        for _ in 0..20 {
            let mut connection = Connection::to(&node).await;
            assert_eq!(connection.send(get("/")).await.unwrap().body(), "healthy: db.test");
            node.kill().await;
            assert_eq!(node.counts().open_connections(), 0);
            assert!(connection.send(get("/")).await.is_err());
            assert!(refuses(&node).await);
            let taken = TcpSocket::new_v4().unwrap().bind(node.address());
            assert_eq!(taken.unwrap_err().kind(), ErrorKind::AddrInUse);
            assert_eq!(listed(&cluster, 0, "").await, [0, 1]);
            node.restart().await.unwrap();
        }
        assert_eq!((node.counts().connections(), node.counts().health_checks()), (20, 20));
    }
}

#[tokio::test]
async fn listing_is_independent_of_serving() {
    let cluster = TestCluster::start(1).await.unwrap();
    let node = cluster.add_stopped_node().await.unwrap();
    assert!(refuses(&node).await);
    assert_eq!(listed(&cluster, 0, "").await, [0, 1]);
    node.restart().await.unwrap();
    node.unlist();
    assert_eq!(listed(&cluster, 1, "").await, [0]);
    node.relist();
    assert_eq!(listed(&cluster, 1, "").await, [0, 1]);
}

#[tokio::test]
async fn dropping_the_cluster_stops_its_nodes_for_good() {
    let cluster = TestCluster::start(1).await.unwrap();
    let node = cluster.node(0);
    let mut connection = Connection::to(&node).await;
    connection.send(get("/")).await.unwrap();
    drop(cluster);
    wait_until(|| connection.is_closed()).await;
    assert!(node.restart().await.is_err());
    assert!(refuses(&node).await);
}

#[tokio::test]
async fn bad_settings_are_refused_with_their_cause() {
    let one = || TestCluster::builder().nodes(1);
    for (builder, cause) in [
        (TestCluster::builder(), "at least one node"),
        (one().tablets(0), "tablets"),
        (one().replication_factor(0), "replication factor"),
        (one().system_page_size(0), "page size"),
        (one().vnodes(4).colocate("a", "b"), "co-location"),
        (one().forward_to("127.0.0.1:1"), "http://host:port"),
        (one().forward_to("http://127.0.0.1:1").table("items", "id"), "CreateTable"),
        (one().create_table(indexed_table("items", "BOOL")), "S, N or B"),
    ] {
        let error = builder.start().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
