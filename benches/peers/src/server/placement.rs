//! The table's schema and tablets, and the system tables that describe them.

use std::net::SocketAddr;

use serde_json::{Value, json};

use super::NODES;
use crate::workload::{KEY, TABLE};

const TABLE_ID: &str = "00000000-0000-4000-8000-0000000000ff";
const TABLET_BITS: u32 = 8;
const REPLICAS: usize = 3;

/// The nodes that hold `key`. The token comes from another implementation than the library's;
/// ScyllaDB's MurmurHash3 agrees with the standard one on ASCII.
pub fn replicas(key: &str) -> [usize; REPLICAS] {
    let hash =
        murmur3::murmur3_x64_128(&mut key.as_bytes(), 0).expect("reading a slice cannot fail");
    let above_least_token = (hash as i64).abs_diff(i64::MIN);
    tablet_replicas((above_least_token >> (u64::BITS - TABLET_BITS)) as usize)
}

fn tablet_replicas(tablet: usize) -> [usize; REPLICAS] {
    std::array::from_fn(|replica| (tablet + replica) % NODES)
}

pub fn describe_table() -> Value {
    json!({"Table": {
        "TableName": TABLE,
        "TableId": TABLE_ID,
        "TableStatus": "ACTIVE",
        "KeySchema": [{"AttributeName": KEY, "KeyType": "HASH"}],
        "AttributeDefinitions": [{"AttributeName": KEY, "AttributeType": "S"}],
    }})
}

/// The whole of the system table that `request` reads, as `node` sees it.
pub fn system_table(request: &[u8], listed: &[SocketAddr], node: usize) -> Option<Value> {
    let request: Value = serde_json::from_slice(request).ok()?;
    let member = |node: usize, own_column: &str| {
        let address = json!({"S": listed[node].ip()});
        json!({"host_id": {"S": host_id(node)}, "rpc_address": address, own_column: address})
    };
    let rows: Vec<_> = match request["TableName"].as_str()?.strip_prefix(".scylla.alternator.")? {
        "system.local" => vec![member(node, "broadcast_address")],
        "system.peers" => {
            (0..NODES).filter(|&peer| peer != node).map(|peer| member(peer, "peer")).collect()
        }
        "system.tablets" => (0..1 << TABLET_BITS).map(tablet).collect(),
        _ => return None,
    };
    Some(json!({"Count": rows.len(), "Items": rows}))
}

fn tablet(tablet: usize) -> Value {
    let last_offset = (tablet as u64) << (u64::BITS - TABLET_BITS) | u64::MAX >> TABLET_BITS;
    let replicas = tablet_replicas(tablet).map(|node| format!("{}:0", host_id(node)));
    json!({
        "table_id": {"S": TABLE_ID},
        "last_token": {"S": i64::MIN.wrapping_add_unsigned(last_offset).to_string()},
        "replicas": {"S": replicas.join(", ")},
    })
}

fn host_id(node: usize) -> String {
    format!("00000000-0000-4000-8000-{node:012}")
}
