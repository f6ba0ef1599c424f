//! The position from which a Query or Scan goes on.

use serde_json::Value;

/// The `ExclusiveStartKey` that continues after a reply's `LastEvaluatedKey`.
///
/// When a page ends between rows, ScyllaDB adds an `N` that holds a JSON number, and refuses that
/// form when it comes back. As a string it passes.
pub(crate) fn start_key(mut last_evaluated: Value) -> Value {
    let attributes = last_evaluated.as_object_mut().into_iter().flat_map(|key| key.values_mut());
    for number in attributes.filter_map(|attribute| attribute.get_mut("N")) {
        if number.is_number() {
            *number = number.to_string().into();
        }
    }
    last_evaluated
}
