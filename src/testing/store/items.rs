//! The operations on items.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::condition::Term;
use super::expression::{Expressions, project};
use super::request::{Item, allow_only, elements};
use super::selection::Selection;
use super::table::{Key, Table, Tables};
use crate::testing::error::{ApiError, ApiResult};

pub(super) fn get(table: &Table, request: &Value) -> ApiResult {
    allow_only(request, &["Key", "ProjectionExpression"])?;
    let projection = Expressions(request).projection()?;
    Ok(match table.items.get(&table.key(&request["Key"])?) {
        Some(item) => json!({"Item": project(item, &projection)}),
        None => json!({}),
    })
}

pub(super) fn put(table: &mut Table, request: &Value) -> ApiResult {
    allow_only(request, &["Item", "ConditionExpression", "ReturnValues"])?;
    let key = table.key_of(&request["Item"])?;
    write(table, request, key, request["Item"].as_object().cloned(), &[])
}

pub(super) fn delete(table: &mut Table, request: &Value) -> ApiResult {
    allow_only(request, &["Key", "ConditionExpression", "ReturnValues"])?;
    let key = table.key(&request["Key"])?;
    write(table, request, key, None, &[])
}

pub(super) fn update(table: &mut Table, request: &Value) -> ApiResult {
    allow_only(request, &["Key", "UpdateExpression", "ConditionExpression", "ReturnValues"])?;
    let key = table.key(&request["Key"])?;
    let mut item =
        table.items.get(&key).or(request["Key"].as_object()).cloned().unwrap_or_default();
    let updated = Expressions(request).update(&mut item)?;
    if let Some(name) = updated.iter().find(|&&name| request["Key"].get(name).is_some()) {
        return Err(ApiError::validation(format!(
            "cannot update {name}, which is part of the key"
        )));
    }
    table.key_of(&item.clone().into())?;
    write(table, request, key, Some(item), &updated)
}

/// Stores or removes an item, if the request's condition allows it.
fn write(
    table: &mut Table,
    request: &Value,
    key: Key,
    new: Option<Item>,
    updated: &[&str],
) -> ApiResult {
    let old = table.items.get(&key);
    let (source, names) = match request["ReturnValues"].as_str().unwrap_or("NONE") {
        "NONE" => (None, &[][..]),
        "ALL_OLD" => (old, &[][..]),
        "ALL_NEW" if !updated.is_empty() => (new.as_ref(), &[][..]),
        "UPDATED_OLD" if !updated.is_empty() => (old, updated),
        "UPDATED_NEW" if !updated.is_empty() => (new.as_ref(), updated),
        other => return Err(ApiError::unsupported(format!("ReturnValues {other} here"))),
    };
    let returned = source.map(|item| project(item, names)).filter(|it| *it != json!({}));
    let reply = returned.map_or(json!({}), |item| json!({"Attributes": item}));
    if !Term::parse_all(Expressions(request), "ConditionExpression")?
        .iter()
        .all(|term| term.holds(old))
    {
        let message = "The conditional request failed";
        return Err(ApiError::new("ConditionalCheckFailedException", message));
    }
    store(table, key, new);
    Ok(reply)
}

fn store(table: &mut Table, key: Key, item: Option<Item>) {
    match item {
        Some(item) => table.items.insert(key, item),
        None => table.items.remove(&key),
    };
}

pub(super) fn select(table: &Table, operation: &str, request: &Value) -> ApiResult {
    let layout = table.layout(request["IndexName"].as_str())?;
    if layout.is_global_index() && request["ConsistentRead"] == true {
        return Err(ApiError::validation("a global index has no consistent reads"));
    }
    let columns = table.columns(layout);
    // An index leaves out the items that lack its key.
    let indexed = |item: &&Item| columns.iter().all(|column| item.contains_key(&column.name));
    let selection = Selection::parse(operation, request, &columns)?;
    for term in selection.key_condition() {
        term.operands
            .iter()
            .try_for_each(|(value, _)| layout.key_part(term.name, value).map(drop))?;
    }
    if operation == "Query" && selection.filter().iter().any(|term| layout.has_key(term.name)) {
        return Err(ApiError::validation("a query's FilterExpression cannot name its key"));
    }
    Ok(selection.page(table.items.values().filter(indexed), usize::MAX))
}

/// Each table of a batch, with its part of the request.
pub(super) fn batch(request: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let tables = request["RequestItems"].as_object().into_iter().flatten();
    tables.map(|(table, part)| (table.as_str(), part))
}

/// `list` gives the keys or the writes of one table.
fn check_batch(request: &Value, limit: usize, list: fn(&Value) -> &Value) -> ApiResult<()> {
    allow_only(request, &["RequestItems"])?;
    let counts: Vec<_> = batch(request).map(|(_, part)| elements(list(part)).count()).collect();
    if counts.contains(&0) || !(1..=limit).contains(&counts.iter().sum()) {
        return Err(ApiError::validation(format!(
            "RequestItems must have from 1 to {limit} items"
        )));
    }
    Ok(())
}

fn note_key(seen: &mut BTreeSet<Key>, key: Key) -> ApiResult<Key> {
    seen.insert(key.clone())
        .then_some(key)
        .ok_or_else(|| ApiError::validation("the batch has duplicate keys"))
}

pub(super) fn batch_get(tables: &mut Tables, request: &Value) -> ApiResult {
    check_batch(request, 100, |reads| &reads["Keys"])?;
    let mut responses = Item::new();
    for (name, reads) in batch(request) {
        allow_only(reads, &["Keys", "ProjectionExpression"])?;
        let projection = Expressions(reads).projection()?;
        let table = tables.named(name)?;
        let (mut found, mut seen) = (Vec::new(), BTreeSet::new());
        Expressions(reads).check_all_are_used()?;
        for key in elements(&reads["Keys"]) {
            let key = note_key(&mut seen, table.key(key)?)?;
            found.extend(table.items.get(&key).map(|item| project(item, &projection)));
        }
        responses.insert(name.to_owned(), found.into());
    }
    Ok(json!({"Responses": responses, "UnprocessedKeys": {}}))
}

pub(super) fn batch_write(tables: &mut Tables, request: &Value) -> ApiResult {
    check_batch(request, 25, |writes| writes)?;
    // An invalid batch writes nothing, so all of it is checked first.
    let mut checked = Vec::new();
    for (name, writes) in batch(request) {
        let table = tables.named(name)?;
        let mut seen = BTreeSet::new();
        for write in elements(writes) {
            let (key, item) = match &write["PutRequest"]["Item"] {
                Value::Null => (table.key(&write["DeleteRequest"]["Key"])?, None),
                item => (table.key_of(item)?, item.as_object().cloned()),
            };
            checked.push((name, note_key(&mut seen, key)?, item));
        }
    }
    for (name, key, item) in checked {
        store(tables.named(name)?, key, item);
    }
    Ok(json!({"UnprocessedItems": {}}))
}
