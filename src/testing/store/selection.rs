//! Query and Scan over any rows: those of users' tables and of the system tables.

use serde_json::{Value, json};

use super::condition::Term;
use super::expression::{Expressions, project};
use super::request::{Item, allow_only};
use super::value::Attribute;
use crate::testing::error::{ApiError, ApiResult};

pub(in crate::testing) struct KeyColumn {
    pub name: String,
    /// Whether it sorts as a number, even where a system table gives it as text.
    pub numeric: bool,
}

/// The server ends a page once it has read this much.
const PAGE_BYTES: usize = 1 << 20;

impl KeyColumn {
    fn of(&self, row: &Item) -> Option<Attribute> {
        let (kind, text) = row.get(&self.name)?.as_object()?.iter().next()?;
        Attribute::scalar(if self.numeric { "N" } else { kind }, text).ok()
    }
}

pub(in crate::testing) struct Selection<'a> {
    /// The partition key, then the clustering columns.
    key: &'a [KeyColumn],
    key_condition: Vec<Term<'a>>,
    filter: Vec<Term<'a>>,
    projection: Vec<&'a str>,
    after: Option<&'a Item>,
    limit: usize,
    is_descending: bool,
}

impl<'a> Selection<'a> {
    pub fn parse(operation: &str, request: &'a Value, key: &'a [KeyColumn]) -> ApiResult<Self> {
        let is_query = operation == "Query";
        let mut parameters = vec![
            "IndexName",
            "FilterExpression",
            "ProjectionExpression",
            "ExclusiveStartKey",
            "Limit",
        ];
        parameters.extend(
            ["KeyConditionExpression", "ScanIndexForward"].into_iter().filter(|_| is_query),
        );
        allow_only(request, &parameters)?;

        let expressions = Expressions(request);
        let key_condition = Term::parse_all(expressions, "KeyConditionExpression")?;
        // Alternator's conditions reach no further than the first clustering column.
        let has = |column: usize, suits: fn(&Term<'a>) -> bool| {
            key_condition
                .iter()
                .any(|term| key.get(column).is_some_and(|it| it.name == term.name) && suits(term))
        };
        let terms = 1 + usize::from(has(1, Term::suits_a_sort_key));
        if is_query && (!has(0, Term::is_equality) || terms != key_condition.len()) {
            return Err(ApiError::validation(
                "KeyConditionExpression must name the partition key, and at most the sort key too",
            ));
        }
        let limit = request.get("Limit").map_or(Some(u64::MAX), Value::as_u64);
        let limit = limit.filter(|&limit| limit > 0);
        let limit = limit.ok_or_else(|| ApiError::validation("Limit must be greater than 0"))?;
        Ok(Self {
            key,
            key_condition,
            filter: Term::parse_all(expressions, "FilterExpression")?,
            is_descending: request["ScanIndexForward"] == false,
            projection: expressions.projection()?,
            after: request["ExclusiveStartKey"].as_object(),
            limit: usize::try_from(limit).unwrap_or(usize::MAX),
        })
    }

    /// The reply. As on the server, the filter runs after paging and a full page always has a
    /// `LastEvaluatedKey`, so any page may be empty.
    pub fn page<'r>(&self, rows: impl IntoIterator<Item = &'r Item>, page_size: usize) -> Value {
        let start = self.after.map(|after| self.key_of(after));
        let follows = |key: &Vec<_>| {
            start
                .as_ref()
                .is_none_or(|start| if self.is_descending { key < start } else { key > start })
        };
        let rows = rows.into_iter().filter(|row| satisfies(row, &self.key_condition));
        let mut keyed: Vec<_> =
            rows.map(|row| (self.key_of(row), row)).filter(|(key, _)| follows(key)).collect();
        keyed.sort_by(|(a, _), (b, _)| if self.is_descending { b.cmp(a) } else { a.cmp(b) });
        let (mut rows, mut bytes, mut is_full) = (Vec::new(), 0, false);
        for (_, row) in keyed {
            rows.push(row);
            bytes += json!(row).to_string().len();
            is_full = rows.len() == self.limit.min(page_size) || bytes >= PAGE_BYTES;
            if is_full {
                break;
            }
        }
        let matching = rows.iter().filter(|row| satisfies(row, &self.filter));
        let items: Vec<_> = matching.map(|row| project(row, &self.projection)).collect();
        let mut reply = json!({"Count": items.len(), "ScannedCount": rows.len(), "Items": items});
        if let Some(last) = rows.last().filter(|_| is_full) {
            let names: Vec<_> = self.key.iter().map(|column| column.name.as_str()).collect();
            reply["LastEvaluatedKey"] = project(last, &names);
        }
        reply
    }

    fn key_of(&self, row: &Item) -> Vec<Option<Attribute>> {
        self.key.iter().map(|column| column.of(row)).collect()
    }

    /// The terms on key columns, whose operands must have those columns' types.
    pub(super) fn key_condition(&self) -> &[Term<'a>] {
        &self.key_condition
    }

    pub(super) fn filter(&self) -> &[Term<'a>] {
        &self.filter
    }
}

fn satisfies(row: &Item, terms: &[Term<'_>]) -> bool {
    terms.iter().all(|term| term.holds(Some(row)))
}
