mod api_server;
mod listing;
mod watching;

use serde_json::{Value, json};

use crate::endpoint::Endpoint;

/// An IPv4 slice with the port `http`, and a pod at each of these addresses.
fn slice(name: &str, addresses: &[&str]) -> Value {
    let pods: Vec<_> = addresses.iter().map(|ip| json!({"addresses": [ip]})).collect();
    json!({
        "metadata": {"name": name},
        "addressType": "IPv4",
        "ports": [{"name": "http", "port": 80}],
        "endpoints": pods,
    })
}

fn with(mut slice: Value, field: &str, value: Value) -> Value {
    slice[field] = value;
    slice
}

fn hosts(nodes: &[Endpoint]) -> Vec<&str> {
    nodes.iter().map(Endpoint::host).collect()
}
