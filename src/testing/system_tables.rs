//! The system tables that describe placement, in Alternator's encoding: every number is an `S`,
//! a `BOOL` holds a string, collections are display text, and null columns are left out.

use std::net::Ipv4Addr;
use std::sync::Arc;

use serde_json::{Value, json};

use super::SystemTables;
use super::error::{ApiError, ApiResult};
use super::node::Node;
use super::placement::Scheme;
use super::shared::{Server, Shared};
use super::store::{Item, KeyColumn, Selection, View};

const PREFIX: &str = ".scylla.alternator.";
const DEFAULT_PAGE_SIZE: usize = 1000;
const SHARDS: usize = 4;

/// The `keyspace.table` that a request reads, if it is a Scan or Query of an internal table.
pub(super) fn target<'a>(operation: &str, request: &'a Value) -> Option<&'a str> {
    let table = request["TableName"].as_str()?.strip_prefix(PREFIX)?;
    matches!(operation, "Scan" | "Query").then_some(table)
}

pub(super) fn read(server: &Server, table: &str, operation: &str, request: &Value) -> ApiResult {
    let cluster = &*server.cluster;
    let state = *cluster.system_tables.lock();
    let key: &[&str] = match table {
        "system.local" => &["key"],
        "system.peers" | "system.cluster_status" => &["peer"],
        "system.tablets" => &["table_id", "last_token"],
        "system.token_ring" => &["keyspace_name", "table_name", "start_token", "endpoint"],
        _ => &[],
    };
    if key.is_empty() || state == SystemTables::Missing {
        return Err(ApiError::not_found(format!("Internal table: {table}")));
    }
    if state == SystemTables::Denied {
        let message = format!("SELECT access on table {table} is denied to role test");
        return Err(ApiError::new("AccessDeniedException", message));
    }
    // The tokens of `token_ring` are text, and sort as text.
    let column = |&name: &&str| KeyColumn { name: name.to_owned(), numeric: name == "last_token" };
    let key: Vec<_> = key.iter().map(column).collect();
    let selection = Selection::parse(operation, request, &key)?;

    let nodes = cluster.nodes();
    let rows = match table {
        "system.local" => vec![local(cluster, &server.node)],
        "system.peers" => {
            let others = nodes.iter().filter(|node| node.index != server.node.index);
            others.map(|node| peer(cluster, node)).collect()
        }
        "system.cluster_status" => nodes.iter().map(|node| status(cluster, node)).collect(),
        "system.tablets" => tablets(cluster, &nodes),
        _ => token_ring(cluster, &nodes),
    };
    Ok(selection.page(&rows, cluster.protocol.system_page_size.unwrap_or(DEFAULT_PAGE_SIZE)))
}

fn row<const N: usize>(columns: [(&str, &dyn ToString); N]) -> Item {
    columns.into_iter().map(|(name, text)| (name.into(), json!({"S": text.to_string()}))).collect()
}

/// The address that nodes use among themselves. Nothing listens there, and it is on loopback in
/// case a client dials it by mistake.
fn internal_address(node: &Node) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 255, 0, 1).to_bits() + node.index as u32)
}

fn member(cluster: &Shared, node: &Node) -> Item {
    let mut member = row([
        ("host_id", &node.host_id),
        ("rpc_address", &cluster.network.display_address(node.reservation.address)),
        ("data_center", &node.datacenter),
        ("rack", &node.rack),
    ]);
    let mut tokens: Vec<_> =
        cluster.placement.vnode_tokens(node.index).map(|token| token.to_string()).collect();
    tokens.sort();
    if !tokens.is_empty() {
        member.extend(row([("tokens", &tokens.join("; "))]));
    }
    member
}

fn local(cluster: &Shared, node: &Node) -> Item {
    let mut local = member(cluster, node);
    local.extend(row([
        ("key", &"local"),
        ("broadcast_address", &internal_address(node)),
        ("listen_address", &internal_address(node)),
        ("partitioner", &"org.apache.cassandra.dht.Murmur3Partitioner"),
    ]));
    local
}

fn peer(cluster: &Shared, node: &Node) -> Item {
    let mut peer = member(cluster, node);
    peer.extend(row([("peer", &internal_address(node))]));
    peer
}

fn status(cluster: &Shared, node: &Node) -> Item {
    let mut status = row([
        ("peer", &internal_address(node)),
        ("host_id", &node.host_id),
        ("dc", &node.datacenter),
        ("status", &"NORMAL"),
        ("tokens", &cluster.placement.vnode_tokens(node.index).count()),
    ]);
    let is_up = *node.running.borrow();
    status.insert("up".into(), json!({"BOOL": is_up.to_string()}));
    status
}

fn tablets(cluster: &Shared, nodes: &[Arc<Node>]) -> Vec<Item> {
    let Scheme::Tablets(count) = cluster.placement.scheme else {
        return Vec::new();
    };
    let views = cluster.store.views();
    let mut rows = Vec::new();
    for view in &views {
        let mut statics = row([
            ("table_id", &view.id),
            ("keyspace_name", &view.keyspace),
            ("table_name", &view.name),
        ]);
        let base = cluster.placement.base(&view.name);
        if let Some(base) = views.iter().find(|other| other.name == base && other.id != view.id) {
            statics.extend(row([("base_table", &base.id)]));
            rows.push(statics);
            continue;
        }
        statics.extend(row([("tablet_count", &count), ("resize_type", &"none")]));
        // The table's only boolean is inside a user-defined type, so it too is display text.
        statics.extend(row([("repair_scheduler_config", &"false:0")]));
        for (tablet, range) in cluster.placement.ranges(nodes, &view.name).iter().enumerate() {
            let replica = |&node: &usize| format!("{}:{}", nodes[node].host_id, tablet % SHARDS);
            let replicas = range.replicas.iter().map(replica).collect::<Vec<_>>().join(", ");
            let mut tablet = row([("last_token", &range.last_token), ("replicas", &replicas)]);
            tablet.extend(statics.clone());
            rows.push(tablet);
        }
    }
    rows
}

fn token_ring(cluster: &Shared, nodes: &[Arc<Node>]) -> Vec<Item> {
    let mut views = cluster.store.views();
    if let Scheme::Vnodes(_) = cluster.placement.scheme {
        views.dedup_by(|a, b| a.keyspace == b.keyspace);
        views.iter_mut().for_each(|view| view.name = "<ALL>".to_owned());
    }
    views.iter().flat_map(|view| ring_of(cluster, nodes, view)).collect()
}

fn ring_of(cluster: &Shared, nodes: &[Arc<Node>], view: &View) -> Vec<Item> {
    let ranges = cluster.placement.ranges(nodes, &view.name);
    // The first range wraps: it starts where the last one ends.
    let previous = ranges.last().into_iter().chain(&ranges);
    let mut rows = Vec::new();
    for (previous, range) in previous.zip(&ranges) {
        rows.extend(range.replicas.iter().map(|&replica| {
            let node = &nodes[replica];
            row([
                ("keyspace_name", &view.keyspace),
                ("table_name", &view.name),
                ("start_token", &previous.last_token),
                ("end_token", &range.last_token),
                ("endpoint", &internal_address(node)),
                ("dc", &node.datacenter),
                ("rack", &node.rack),
            ])
        }));
    }
    rows
}
