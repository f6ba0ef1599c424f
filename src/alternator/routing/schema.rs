//! What DescribeTable says of a table's partition keys.

use serde::Deserialize;
use serde_json::json;

use super::source::{LearnError, Source, parse};
use crate::alternator::wire::RefusalKind;

/// DynamoDB allows 20 global indexes. Any beyond this many are balanced in the ordinary way.
const MAX_INDEXES: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Schema {
    /// Changes when the table is deleted and created again.
    pub(super) id: Option<String>,
    pub(super) key: String,
    /// Each has its own partition key and placement.
    pub(super) global_indexes: Vec<GlobalIndex>,
    /// Each has the table's partition key.
    pub(super) local_indexes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct GlobalIndex {
    pub(super) name: String,
    pub(super) key: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Reply {
    table: Described,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Described {
    table_id: Option<String>,
    key_schema: Vec<KeyPart>,
    global_secondary_indexes: Option<Vec<Index>>,
    local_secondary_indexes: Option<Vec<Index>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Index {
    index_name: String,
    key_schema: Vec<KeyPart>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct KeyPart {
    attribute_name: String,
    key_type: String,
}

impl Schema {
    pub(super) async fn describe(source: &impl Source, table: &str) -> Result<Self, LearnError> {
        match source.call("DescribeTable", &json!({"TableName": table}), &mut None).await {
            Ok(reply) => Self::read(&reply),
            Err(error) if RefusalKind::of(&error) == RefusalKind::NoSuchTable => {
                Err(LearnError::NoSuchTable)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn read(reply: &[u8]) -> Result<Self, LearnError> {
        let Reply { table } = parse(reply, "DescribeTable's reply")?;
        // Each node lists the indexes in an order of its own, which must not look like a change.
        let indexes = |indexes: Option<Vec<Index>>| {
            let mut indexes = indexes.unwrap_or_default();
            indexes.sort_by(|a, b| a.index_name.cmp(&b.index_name));
            indexes.into_iter().take(MAX_INDEXES)
        };
        let global = |index: Index| {
            Some(GlobalIndex { name: index.index_name, key: partition_key(index.key_schema)? })
        };
        Ok(Self {
            id: table.table_id,
            key: partition_key(table.key_schema)
                .ok_or(LearnError::Format("the table's KeySchema"))?,
            global_indexes: indexes(table.global_secondary_indexes).filter_map(global).collect(),
            local_indexes: indexes(table.local_secondary_indexes)
                .map(|index| index.index_name)
                .collect(),
        })
    }
}

/// `None` unless the partition key is exactly one attribute.
fn partition_key(parts: Vec<KeyPart>) -> Option<String> {
    let mut hashed = parts.into_iter().filter(|part| part.key_type == "HASH");
    hashed.next().filter(|_| hashed.next().is_none()).map(|part| part.attribute_name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_for_the_table_and_its_single_attribute_indexes() {
        let part = |name, role| json!({"AttributeName": name, "KeyType": role});
        let reply = json!({"Table": {
            "TableId": "7",
            "KeySchema": [part("s", "RANGE"), part("p", "HASH")],
            "GlobalSecondaryIndexes": [
                {"IndexName": "compound", "KeySchema": [part("a", "HASH"), part("b", "HASH")]},
                {"IndexName": "global", "KeySchema": [part("g", "HASH")]},
            ],
            "LocalSecondaryIndexes": [{"IndexName": "local", "KeySchema": [part("p", "HASH")]}],
        }});
        let expected = Schema {
            id: Some("7".into()),
            key: "p".into(),
            global_indexes: vec![GlobalIndex { name: "global".into(), key: "g".into() }],
            local_indexes: vec!["local".into()],
        };
        assert_eq!(Schema::read(reply.to_string().as_bytes()).unwrap(), expected);
    }

    #[test]
    fn a_reply_without_a_key_is_an_unknown_format() {
        for reply in ["", "{}", r#"{"Table": {"KeySchema": []}}"#] {
            assert!(
                matches!(Schema::read(reply.as_bytes()), Err(LearnError::Format(_))),
                "{reply}"
            );
        }
    }

    #[test]
    fn indexes_beyond_the_limit_are_left_out() {
        let key = json!([{"AttributeName": "k", "KeyType": "HASH"}]);
        let indexes = vec![json!({"IndexName": "i", "KeySchema": key}); 33];
        let reply = json!({"Table": {
            "KeySchema": key,
            "GlobalSecondaryIndexes": indexes,
            "LocalSecondaryIndexes": indexes,
        }});
        let schema = Schema::read(reply.to_string().as_bytes()).unwrap();
        assert_eq!((schema.global_indexes.len(), schema.local_indexes.len()), (32, 32));
    }
}
