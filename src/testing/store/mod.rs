//! The in-memory store that a cluster's nodes share.

mod condition;
mod expression;
mod items;
mod request;
mod selection;
mod table;
mod value;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use condition::Term;
use expression::Expressions;
use request::elements;
use table::{Table, Tables};

pub(super) use request::Item;
pub(super) use selection::{KeyColumn, Selection};
pub(super) use table::{View, random_uuid};

#[derive(Default)]
pub(super) struct Store {
    tables: Mutex<Tables>,
}

impl Store {
    pub fn execute(&self, operation: &str, request: &Value) -> ApiResult {
        if !request.is_object() {
            return Err(ApiError::validation("the request is not a JSON object"));
        }
        Expressions(request).check_all_are_used()?;
        let tables = &mut *self.tables.lock();
        match operation {
            "CreateTable" => tables.create(request),
            "DescribeTable" => Ok(json!({"Table": tables.of(request)?.description})),
            "ListTables" => tables.list(request),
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
            let condition = Term::parse_all(Expressions(request), "KeyConditionExpression").ok()?;
            let key = condition
                .iter()
                .find(|term| term.name == layout.partition_key())?
                .operands
                .first()?
                .0;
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
