//! The table, keys, items and nodes that every contender and the server agree on.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::LazyLock;

use alternator_lb::Endpoint;
use anyhow::Result;
use bytes::Bytes;
use rustls::crypto::CryptoProvider;
use serde_json::{Value, json};

pub const TABLE: &str = "users";
pub const KEY: &str = "id";
pub const KEY_PREFIX: &str = "user-";
pub const KEY_DIGITS: usize = 9;
/// The items that a query finds.
pub const PAGE: usize = 100;
pub const CONTENT_TYPE: &str = "application/x-amz-json-1.0";

/// Dummies: the server checks that a signature is there, and no more.
pub const ACCESS_KEY_ID: &str = "benchmark";
pub const SECRET: &str = "not-a-secret";
pub const REGION: &str = "us-east-1";

pub struct Item {
    pub number: usize,
    pub key: String,
    /// The bodies of the GetItem that reads it.
    pub request: Bytes,
    pub reply: Bytes,
}

pub static ITEMS: LazyLock<Vec<Item>> = LazyLock::new(|| (0..4096).map(Item::new).collect());

impl Item {
    fn new(number: usize) -> Self {
        let key = format!("{KEY_PREFIX}{number:0KEY_DIGITS$}");
        let request = json!({"TableName": TABLE, "Key": {KEY: {"S": key}}});
        let reply = json!({"Item": attributes(number, &key)});
        Self { number, key, request: request.to_string().into(), reply: reply.to_string().into() }
    }
}

fn attributes(number: usize, key: &str) -> Value {
    json!({
        KEY: {"S": key},
        "email": {"S": format!("{key}@example.com")},
        "visits": {"N": number.to_string()},
    })
}

/// The reply to any query.
pub fn page() -> String {
    let items: Vec<_> =
        ITEMS[..PAGE].iter().map(|item| attributes(item.number, &item.key)).collect();
    json!({"Items": items, "Count": PAGE, "ScannedCount": PAGE}).to_string()
}

/// Names for a large fleet. Nothing listens there, and nothing dials them.
pub fn addresses(count: usize) -> impl Iterator<Item = SocketAddr> {
    let first = Ipv4Addr::new(127, 200, 0, 1).to_bits();
    (first..).take(count).map(|address| (Ipv4Addr::from_bits(address), 8000).into())
}

pub fn endpoints(count: usize) -> Result<Vec<Endpoint>> {
    addresses(count).map(|address| Ok(address.to_string().parse()?)).collect()
}

#[allow(deprecated, reason = "it is the library's provider, and no key exchange is measured")]
pub fn ring_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}
