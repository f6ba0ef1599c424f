//! Query and Scan over any rows: those of users' tables and of the system tables.

use std::cmp::Ordering;

use serde_json::{Value, json};

use super::expression::{Equality, Expressions, project};
use super::request::{Item, allow_only};
use crate::testing::error::{ApiError, ApiResult};

pub(in crate::testing) struct KeyColumn {
    pub name: String,
    /// Whether it sorts as a number rather than as text.
    pub numeric: bool,
}

impl KeyColumn {
    fn text<'a>(&self, row: &'a Item) -> Option<&'a str> {
        row.get(&self.name)?.as_object()?.values().next()?.as_str()
    }

    fn compare(&self, a: &Item, b: &Item) -> Ordering {
        let (a, b) = (self.text(a), self.text(b));
        let number = |text: Option<&str>| text.filter(|_| self.numeric)?.parse::<f64>().ok();
        let by_number = number(a).partial_cmp(&number(b)).unwrap_or(Ordering::Equal);
        by_number.then(a.cmp(&b))
    }
}

pub(in crate::testing) struct Selection<'a> {
    /// The partition key, then the clustering columns.
    key: &'a [KeyColumn],
    key_condition: Vec<Equality<'a>>,
    filter: Vec<Equality<'a>>,
    projection: Vec<&'a str>,
    after: Option<&'a Item>,
    limit: usize,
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
        parameters.extend(is_query.then_some("KeyConditionExpression"));
        allow_only(request, &parameters)?;

        let expressions = Expressions(request);
        let key_condition = expressions.equalities("KeyConditionExpression")?;
        // Alternator's conditions reach no further than the first clustering column.
        let named =
            |column: &&KeyColumn| key_condition.iter().any(|(name, _)| *name == column.name);
        let prefix = key.iter().take(2).take_while(named).count();
        if is_query && (prefix == 0 || prefix != key_condition.len()) {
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
            filter: expressions.equalities("FilterExpression")?,
            projection: expressions.projection()?,
            after: request["ExclusiveStartKey"].as_object(),
            limit: usize::try_from(limit).unwrap_or(usize::MAX),
        })
    }

    /// The reply. As on the server, the filter runs after paging and a full page always has a
    /// `LastEvaluatedKey`, so any page may be empty.
    pub fn page<'r>(&self, rows: impl IntoIterator<Item = &'r Item>, page_size: usize) -> Value {
        let mut rows: Vec<_> = (rows.into_iter())
            .filter(|row| satisfies(row, &self.key_condition))
            .filter(|row| self.after.is_none_or(|after| self.compare(row, after).is_gt()))
            .collect();
        rows.sort_by(|a, b| self.compare(a, b));
        let limit = self.limit.min(page_size);
        rows.truncate(limit);

        let matching = rows.iter().filter(|row| satisfies(row, &self.filter));
        let items: Vec<_> = matching.map(|row| project(row, &self.projection)).collect();
        let mut reply = json!({"Count": items.len(), "ScannedCount": rows.len(), "Items": items});
        if let Some(last) = rows.last().filter(|_| rows.len() == limit) {
            let names: Vec<_> = self.key.iter().map(|column| column.name.as_str()).collect();
            reply["LastEvaluatedKey"] = project(last, &names);
        }
        reply
    }

    fn compare(&self, a: &Item, b: &Item) -> Ordering {
        self.key
            .iter()
            .fold(Ordering::Equal, |order, column| order.then_with(|| column.compare(a, b)))
    }
}

fn satisfies(row: &Item, equalities: &[Equality<'_>]) -> bool {
    equalities.iter().all(|&(name, value)| row.get(name) == Some(value))
}
