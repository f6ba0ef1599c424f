//! The in-memory store that a cluster's nodes share.

mod expression;
mod items;
mod selection;
mod table;

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde_json::{Map, Value, json};

use super::error::{ApiError, ApiResult};
use expression::Expressions;
use table::Table;

pub(super) use selection::{KeyColumn, Selection};

pub(super) type Item = Map<String, Value>;

/// A table or index as the server's schema knows it.
pub(super) struct View {
    pub keyspace: String,
    /// `table`, `table:global_index` or `table!:local_index`.
    pub name: String,
    pub id: String,
}

#[derive(Default)]
pub(super) struct Store {
    tables: Mutex<Tables>,
}

impl Store {
    pub fn execute(&self, operation: &str, request: &Value) -> ApiResult {
        if !request.is_object() {
            return Err(ApiError::validation("the request is not a JSON object"));
        }
        let tables = &mut *self.tables.lock();
        match operation {
            "CreateTable" => tables.create(request),
            "DescribeTable" => Ok(json!({"Table": tables.of(request)?.description})),
            "DeleteTable" => tables.delete(request),
            "GetItem" => items::get(tables.of(request)?, request),
            "PutItem" => items::put(tables.of(request)?, request),
            "UpdateItem" => items::update(tables.of(request)?, request),
            "DeleteItem" => items::delete(tables.of(request)?, request),
            "Query" | "Scan" => items::select(tables.of(request)?, operation, request),
            "BatchGetItem" => items::batch_get(tables, request),
            "BatchWriteItem" => items::batch_write(tables, request),
            "" => {
                Err(ApiError::new("UnknownOperationException", "X-Amz-Target names no operation"))
            }
            _ => Err(ApiError::unsupported(format!("the operation {operation}"))),
        }
    }

    pub fn item(&self, table: &str, key: &Value) -> Option<Value> {
        let mut tables = self.tables.lock();
        let table = tables.named(table).ok()?;
        table.items.get(&table.key(key).ok()?).cloned().map(Value::Object)
    }

    /// Every table, each followed by its indexes.
    pub fn views(&self) -> Vec<View> {
        self.tables.lock().0.values().flat_map(Table::views).collect()
    }

    /// The partitions that a request touches, as the view's name and the key's value.
    pub fn partitions<'a>(&self, operation: &str, request: &'a Value) -> Vec<(String, &'a Value)> {
        let tables = self.tables.lock();
        let layout = |table: &str| tables.0.get(table)?.layout(request["IndexName"].as_str()).ok();
        let of_item = |table: &str, item: &'a Value| {
            let layout = layout(table)?;
            Some((layout.view.clone(), item.get(layout.partition_key())?))
        };
        let of_query = |table: &str| {
            let layout = layout(table)?;
            let condition = Expressions(request).equalities("KeyConditionExpression").ok()?;
            let (_, key) =
                condition.into_iter().find(|(name, _)| *name == layout.partition_key())?;
            Some((layout.view.clone(), key))
        };
        let table = request["TableName"].as_str().unwrap_or_default();
        match operation {
            "GetItem" | "UpdateItem" | "DeleteItem" => {
                Vec::from_iter(of_item(table, &request["Key"]))
            }
            "PutItem" => Vec::from_iter(of_item(table, &request["Item"])),
            "Query" => Vec::from_iter(of_query(table)),
            "BatchGetItem" => items::batch(request)
                .flat_map(|(table, reads)| elements(&reads["Keys"]).map(move |key| (table, key)))
                .filter_map(|(table, key)| of_item(table, key))
                .collect(),
            "BatchWriteItem" => items::batch(request)
                .flat_map(|(table, writes)| elements(writes).map(move |write| (table, write)))
                .filter_map(|(table, write)| {
                    of_item(table, &write["PutRequest"]["Item"])
                        .or_else(|| of_item(table, &write["DeleteRequest"]["Key"]))
                })
                .collect(),
            _ => Vec::new(),
        }
    }
}

#[derive(Default)]
struct Tables(BTreeMap<String, Table>);

impl Tables {
    fn named(&mut self, name: &str) -> ApiResult<&mut Table> {
        self.0.get_mut(name).ok_or_else(|| ApiError::not_found(format!("Table: {name}")))
    }

    fn of(&mut self, request: &Value) -> ApiResult<&mut Table> {
        self.named(text(request, "TableName")?)
    }

    fn create(&mut self, request: &Value) -> ApiResult {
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

    fn delete(&mut self, request: &Value) -> ApiResult {
        let mut description = self.of(request)?.description.take();
        description["TableStatus"] = "DELETING".into();
        self.0.remove(text(request, "TableName")?);
        Ok(json!({"TableDescription": description}))
    }
}

pub(super) fn random_uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

fn text<'a>(object: &'a Value, field: &str) -> ApiResult<&'a str> {
    object[field].as_str().ok_or_else(|| ApiError::validation(format!("{field} must be a string")))
}

/// The elements of an array; none if it is absent.
fn elements(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// Refuses a parameter that would otherwise be silently ignored.
fn allow_only(request: &Value, parameters: &[&str]) -> ApiResult<()> {
    const HARMLESS: [&str; 6] = [
        "TableName",
        "ConsistentRead",
        "ExpressionAttributeNames",
        "ExpressionAttributeValues",
        "ReturnConsumedCapacity",
        "ReturnItemCollectionMetrics",
    ];
    let mut given = request.as_object().into_iter().flat_map(Map::keys).map(String::as_str);
    match given.find(|name| !parameters.contains(name) && !HARMLESS.contains(name)) {
        Some(name) => Err(ApiError::unsupported(format!("the parameter {name} here"))),
        None => Ok(()),
    }
}
