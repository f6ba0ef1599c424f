//! Reading the rows of a system table, page by page.
//!
//! Every column comes as display text in an `S`, whatever its CQL type, and a null is left out.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::alternator::routing::source::{LearnError, Source, parse};
use crate::alternator::wire::{RefusalKind, start_key};
use crate::endpoint::Endpoint;

/// Ends a read whose pages are empty but never the last.
const MAX_PAGES: usize = 10_000;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    items: Vec<Row>,
    last_evaluated_key: Option<Value>,
}

#[derive(Deserialize)]
pub(super) struct Row(HashMap<String, Cell>);

#[derive(Deserialize)]
struct Cell {
    #[serde(rename = "S", alias = "N")]
    text: Option<String>,
}

impl Row {
    pub(super) fn text(&self, column: &str) -> Option<&str> {
        self.0.get(column)?.text.as_deref()
    }
}

/// Sends every read to the node that answered the first. `local` and `peers` list the whole
/// cluster only if both come from one node, and a page's position holds only on its own node.
pub(super) struct Pages<'a, S> {
    source: &'a S,
    node: Option<Endpoint>,
}

impl<'a, S: Source> Pages<'a, S> {
    pub(super) fn new(source: &'a S) -> Self {
        Self { source, node: None }
    }

    /// Visits the rows whose key begins as given: all of them, or the first `limit`.
    pub(super) async fn rows(
        &mut self,
        table: &str,
        key: &[(&str, &str)],
        columns: &str,
        limit: Option<usize>,
        mut visit: impl FnMut(&Row) -> Result<(), LearnError>,
    ) -> Result<(), LearnError> {
        let (operation, mut request) = request(table, key, columns);
        let mut left = limit.unwrap_or(usize::MAX);
        for number in 0..MAX_PAGES {
            if limit.is_some() {
                request["Limit"] = left.into();
            }
            let reply = self.source.call(operation, &request, &mut self.node).await;
            let reply = reply.map_err(|error| match RefusalKind::of(&error) {
                RefusalKind::Denied => LearnError::Denied,
                // A server that has given one page does offer the table.
                RefusalKind::NoSuchTable | RefusalKind::Invalid if number == 0 => {
                    LearnError::Unsupported(format!("system.{table}"))
                }
                _ => LearnError::Failed(error),
            })?;
            let page: Page = parse(&reply, "a page of a system table")?;
            page.items.iter().take(left).try_for_each(&mut visit)?;
            left = left.saturating_sub(page.items.len());
            match page.last_evaluated_key.filter(|_| left > 0) {
                Some(position) => request["ExclusiveStartKey"] = start_key(position),
                None => return Ok(()),
            }
        }
        Err(LearnError::TooLarge("more than 10,000 pages"))
    }
}

fn request(table: &str, key: &[(&str, &str)], columns: &str) -> (&'static str, Value) {
    let name = format!(".scylla.alternator.system.{table}");
    let mut request = json!({"TableName": name, "ProjectionExpression": columns});
    if key.is_empty() {
        return ("Scan", request);
    }
    let equalities = Vec::from_iter(key.iter().map(|(column, _)| format!("{column} = :{column}")));
    request["KeyConditionExpression"] = equalities.join(" AND ").into();
    let values = key.iter().map(|(column, text)| (format!(":{column}"), json!({"S": text})));
    request["ExpressionAttributeValues"] = values.collect();
    ("Query", request)
}
