//! The tables, each with its schema and items.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use serde_json::{Value, json};

use super::request::{Item, allow_only, elements, text};
use super::selection::KeyColumn;
use super::value::Attribute;
use crate::testing::error::{ApiError, ApiResult};

/// An item's partition key, then its sort key if it has one.
pub(super) type Key = Vec<Attribute>;

/// A table or index as the server's schema knows it.
pub(in crate::testing) struct View {
    pub keyspace: String,
    /// `table`, `table:global_index` or `table!:local_index`.
    pub name: String,
    pub id: String,
}

pub(super) struct Table {
    pub description: Value,
    pub items: BTreeMap<Key, Item>,
    own: Layout,
    indexes: BTreeMap<String, Layout>,
}

/// How a table or an index is keyed.
pub(super) struct Layout {
    pub view: String,
    id: String,
    /// Names and types; never empty.
    key: Vec<(String, String)>,
}

impl Layout {
    fn parse(view: String, definition: &Value, attributes: &Value) -> ApiResult<Self> {
        let schema = || elements(&definition["KeySchema"]);
        let roles: Vec<_> = schema().map(|part| part["KeyType"].as_str()).collect();
        if !matches!(roles[..], [Some("HASH")] | [Some("HASH"), Some("RANGE")]) {
            return Err(ApiError::validation(
                "KeySchema must be a HASH key, then at most a RANGE key",
            ));
        }
        let typed = schema().map(|part| {
            let name = text(part, "AttributeName")?;
            let attribute =
                elements(attributes).find(|attribute| attribute["AttributeName"] == name);
            match attribute.and_then(|attribute| attribute["AttributeType"].as_str()) {
                Some(kind @ ("S" | "N" | "B")) => Ok((name.to_owned(), kind.to_owned())),
                _ => Err(ApiError::validation(format!(
                    "AttributeDefinitions must make {name} S, N or B"
                ))),
            }
        });
        Ok(Self { view, id: random_uuid(), key: typed.collect::<ApiResult<_>>()? })
    }

    /// Reads `value` as the key attribute `name`.
    pub fn key_part(&self, name: &str, value: &Value) -> ApiResult<Attribute> {
        let kind = self.key.iter().find(|(own, _)| own == name).map_or("", |(_, kind)| kind);
        match value.get(kind) {
            Some(text) if text != "" => Attribute::scalar(kind, text),
            _ => Err(ApiError::validation(format!("the key {name} must be a non-empty {kind}"))),
        }
    }

    pub fn has_key(&self, name: &str) -> bool {
        self.key.iter().any(|(own, _)| own == name)
    }

    pub fn is_global_index(&self) -> bool {
        self.view.contains(':') && !self.view.contains("!:")
    }

    pub fn partition_key(&self) -> &str {
        &self.key[0].0
    }
}

impl Table {
    pub fn create(name: &str, request: &Value) -> ApiResult<Self> {
        allow_only(
            request,
            &[
                "KeySchema",
                "AttributeDefinitions",
                "GlobalSecondaryIndexes",
                "LocalSecondaryIndexes",
                "BillingMode",
                "ProvisionedThroughput",
                "Tags",
            ],
        )?;
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
        {
            return Err(ApiError::validation("TableName must match [a-zA-Z0-9_.-]+"));
        }
        let attributes = &request["AttributeDefinitions"];
        let own = Layout::parse(name.to_owned(), request, attributes)?;
        let mut description = json!({
            "TableName": name,
            "TableId": own.id,
            "TableArn": format!("arn:scylla:alternator:alternator_{name}:scylla:table/{name}"),
            "TableStatus": "ACTIVE",
            "CreationDateTime": UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            "KeySchema": request["KeySchema"],
            "AttributeDefinitions": attributes,
        });
        let mut indexes = BTreeMap::new();
        for (kind, separator) in [("GlobalSecondaryIndexes", ":"), ("LocalSecondaryIndexes", "!:")]
        {
            let mut described = Vec::new();
            for definition in elements(&request[kind]) {
                let index = text(definition, "IndexName")?;
                let view = format!("{name}{separator}{index}");
                indexes.insert(index.to_owned(), Layout::parse(view, definition, attributes)?);
                described.push(json!({
                    "IndexName": index,
                    "IndexStatus": "ACTIVE",
                    "KeySchema": definition["KeySchema"],
                    "Projection": {"ProjectionType": "ALL"},
                }));
            }
            if !described.is_empty() {
                description[kind] = described.into();
            }
        }
        Ok(Self { description, items: BTreeMap::new(), own, indexes })
    }

    pub fn layout(&self, index: Option<&str>) -> ApiResult<&Layout> {
        index.map_or(Ok(&self.own), |index| {
            let missing = || ApiError::validation(format!("the table has no index {index}"));
            self.indexes.get(index).ok_or_else(missing)
        })
    }

    pub fn views(&self) -> impl Iterator<Item = View> {
        [&self.own].into_iter().chain(self.indexes.values()).map(|layout| View {
            keyspace: format!("alternator_{}", self.own.view),
            name: layout.view.clone(),
            id: layout.id.clone(),
        })
    }

    /// The columns that order `layout`: its own key, then what the table's key adds.
    pub fn columns(&self, layout: &Layout) -> Vec<KeyColumn> {
        let added = self.own.key.iter().filter(|part| !layout.key.contains(part));
        (layout.key.iter().chain(added))
            .map(|(name, kind)| KeyColumn { name: name.clone(), numeric: kind == "N" })
            .collect()
    }

    /// The key of a whole item, which must be valid.
    pub fn key_of(&self, item: &Value) -> ApiResult<Key> {
        Attribute::parse_item(item)?;
        for index in self.indexes.values() {
            let mut present = index.key.iter().filter(|(name, _)| item.get(name).is_some());
            present.try_for_each(|(name, _)| index.key_part(name, &item[name]).map(drop))?;
        }
        self.own.key.iter().map(|(name, _)| self.own.key_part(name, &item[name])).collect()
    }

    /// The key that a `Key` parameter gives.
    pub fn key(&self, key: &Value) -> ApiResult<Key> {
        if key.as_object().is_some_and(|key| key.len() > self.own.key.len()) {
            return Err(ApiError::validation("Key has attributes that are not part of the key"));
        }
        self.key_of(key)
    }
}

#[derive(Default)]
pub(super) struct Tables(pub BTreeMap<String, Table>);

impl Tables {
    pub fn named(&mut self, name: &str) -> ApiResult<&mut Table> {
        self.0.get_mut(name).ok_or_else(|| ApiError::not_found(format!("Table: {name}")))
    }

    pub fn of(&mut self, request: &Value) -> ApiResult<&mut Table> {
        self.named(text(request, "TableName")?)
    }

    pub fn create(&mut self, request: &Value) -> ApiResult {
        let name = text(request, "TableName")?;
        if self.0.contains_key(name) {
            let message = format!("Table {name} already exists");
            return Err(ApiError::new("ResourceInUseException", message));
        }
        let table = Table::create(name, request)?;
        let reply = json!({"TableDescription": table.description});
        self.0.insert(name.to_owned(), table);
        Ok(reply)
    }

    pub fn list(&self, request: &Value) -> ApiResult {
        allow_only(request, &["ExclusiveStartTableName", "Limit"])?;
        let limit = request
            .get("Limit")
            .map_or(Some(100), Value::as_u64)
            .filter(|it| (1..=100).contains(it));
        let limit =
            limit.ok_or_else(|| ApiError::validation("Limit must be from 1 to 100"))? as usize;
        let after = request["ExclusiveStartTableName"].as_str().unwrap_or_default();
        let names: Vec<_> = self.0.keys().filter(|name| name.as_str() > after).collect();
        let mut reply = json!({"TableNames": names[..limit.min(names.len())]});
        if names.len() > limit {
            reply["LastEvaluatedTableName"] = json!(names[limit - 1]);
        }
        Ok(reply)
    }

    pub fn delete(&mut self, request: &Value) -> ApiResult {
        let mut description = self.of(request)?.description.take();
        description["TableStatus"] = "DELETING".into();
        self.0.remove(text(request, "TableName")?);
        Ok(json!({"TableDescription": description}))
    }
}

pub(in crate::testing) fn random_uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}
