//! Reading the parameters of a request.

use serde_json::{Map, Value};

use crate::testing::error::{ApiError, ApiResult};

pub(in crate::testing) type Item = Map<String, Value>;

pub(super) fn text<'a>(object: &'a Value, field: &str) -> ApiResult<&'a str> {
    object[field].as_str().ok_or_else(|| ApiError::validation(format!("{field} must be a string")))
}

/// The elements of an array; none if it is absent.
pub(super) fn elements(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// Refuses a parameter that would otherwise be silently ignored.
pub(super) fn allow_only(request: &Value, parameters: &[&str]) -> ApiResult<()> {
    const HARMLESS: [&str; 4] =
        ["TableName", "ConsistentRead", "ExpressionAttributeNames", "ExpressionAttributeValues"];
    const REPORTS: [&str; 2] = ["ReturnConsumedCapacity", "ReturnItemCollectionMetrics"];
    let is_allowed = |name: &str, value: &Value| {
        parameters.contains(&name)
            || HARMLESS.contains(&name)
            || (REPORTS.contains(&name) && value == "NONE")
    };
    match request.as_object().into_iter().flatten().find(|(name, value)| !is_allowed(name, value)) {
        Some((name, _)) => Err(ApiError::unsupported(format!("the parameter {name} here"))),
        None => Ok(()),
    }
}
