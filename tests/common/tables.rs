//! Table definitions.

use serde_json::{Value, json};

/// A table `name` keyed by `id` and `at`, with a global index on `owner` and a local one on `rank`.
pub fn indexed_table(name: &str, id_type: &str) -> Value {
    let key = |name, role| json!({"AttributeName": name, "KeyType": role});
    let attributes = [("id", id_type), ("at", "N"), ("owner", id_type), ("rank", "N")];
    json!({
        "TableName": name,
        "KeySchema": [key("id", "HASH"), key("at", "RANGE")],
        "AttributeDefinitions":
            attributes.map(|(name, kind)| json!({"AttributeName": name, "AttributeType": kind})),
        "GlobalSecondaryIndexes": [{"IndexName": "by_owner", "KeySchema": [key("owner", "HASH")]}],
        "LocalSecondaryIndexes":
            [{"IndexName": "by_rank", "KeySchema": [key("id", "HASH"), key("rank", "RANGE")]}],
    })
}
