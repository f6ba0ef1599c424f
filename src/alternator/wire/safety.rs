//! Whether a request may be sent again when it is not known whether it ran.
//!
//! Everything here is a list of what is allowed, so that a parameter, an action or an operation
//! that we have never heard of is not replayed.

use super::Operation;
use super::expression::is_constant_update;
use super::json::{Json, Text};

/// Parameters that neither make a write conditional nor change what it does the second time.
const HARMLESS: [&[u8]; 9] = [
    b"TableName",
    b"Item",
    b"Key",
    b"ExpressionAttributeNames",
    b"ExpressionAttributeValues",
    b"ConditionalOperator",
    b"ReturnConsumedCapacity",
    b"ReturnItemCollectionMetrics",
    b"ReturnValuesOnConditionCheckFailure",
];

/// Whether running the request twice leaves the same data, and gives the same answer, as once.
pub(crate) fn is_idempotent(operation: Operation, body: &[u8]) -> bool {
    match operation {
        Operation::PutItem | Operation::DeleteItem | Operation::UpdateItem => {
            Json::new(body).members().all_pass(is_repeatable)
        }
        // A batch has no conditions and returns no values.
        Operation::BatchWriteItem => true,
        other => other.is_read(),
    }
}

fn is_repeatable(parameter: Text<'_>, value: Json<'_>) -> bool {
    if value.is_blank() || HARMLESS.iter().any(|harmless| parameter.is(harmless)) {
        true
    } else if parameter.is(b"ReturnValues") {
        matches!(value.string().as_deref(), Some(b"NONE" | b"ALL_NEW" | b"UPDATED_NEW"))
    } else if parameter.is(b"UpdateExpression") {
        value.string().is_some_and(|expression| is_constant_update(&expression))
    } else {
        parameter.is(b"AttributeUpdates") && is_constant_legacy_update(value)
    }
}

/// Whether each of the `AttributeUpdates` puts a value or deletes a whole attribute.
pub(super) fn is_constant_legacy_update(updates: Json<'_>) -> bool {
    updates.members().all_pass(|_, update| {
        let (mut deletes, mut has_value) = (false, false);
        let known = update.members().all_pass(|field, value| {
            if field.is(b"Value") {
                has_value |= !value.is_blank();
                return true;
            }
            let action = value.string();
            deletes |= action.as_deref() == Some(b"DELETE");
            field.is(b"Action") && matches!(action.as_deref(), Some(b"PUT" | b"DELETE"))
        });
        known && !(deletes && has_value)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::alternator::fixtures::{json_like, seeded};

    fn verdict(operation: &str, parameters: &str) -> bool {
        let body = format!(r#"{{"Key": {{"ConditionExpression": {{"S": "ADD"}}}}, {parameters}}}"#);
        is_idempotent(Operation::named(operation.as_bytes()), body.as_bytes())
    }

    #[test]
    fn writes_that_only_state_the_result_are_idempotent() {
        for (operation, parameters) in [
            ("PutItem", r#""TableName": "t", "ReturnValues": "NONE""#),
            ("PutItem", r#""ConditionExpression": null, "Expected": { }"#),
            ("DeleteItem", r#""ReturnConsumedCapacity": "TOTAL""#),
            (
                "UpdateItem",
                r#""UpdateExpression": "set\ta=:v\nremove b", "ReturnValues": "ALL_NEW""#,
            ),
            (
                "UpdateItem",
                r#""AttributeUpdates": {"a": {"Value": {"N": "1"}}, "b": {"Action": "DELETE"}}"#,
            ),
            ("BatchWriteItem", r#""RequestItems": {"t": []}"#),
            ("Scan", r#""FilterExpression": "a = :v""#),
        ] {
            assert!(verdict(operation, parameters), "{operation} {parameters}");
        }
    }

    #[test]
    fn writes_that_depend_on_what_is_stored_are_not() {
        for (operation, parameters) in [
            ("PutItem", r#""ConditionExpression": "attribute_not_exists(a)""#),
            ("PutItem", r#""\u0043onditionExpression": "a = :v""#),
            ("PutItem", r#""Expected": {"a": {"Exists": false}}"#),
            ("DeleteItem", r#""ReturnValues": "ALL_OLD""#),
            ("UpdateItem", r#""ReturnValues": "UPDATED_OLD""#),
            ("UpdateItem", r#""UpdateExpression": "SET a = :v \u0041DD n :v""#),
            ("UpdateItem", r#""UpdateExpression": "SET a = :v", "UpdateExpression": "ADD n :v""#),
            ("UpdateItem", r#""AttributeUpdates": {"a": {"Value": {"N": "1"}, "Action": "ADD"}}"#),
            (
                "UpdateItem",
                r#""AttributeUpdates": {"a": {"Action": "DELETE", "Value": {"SS": ["x"]}}}"#,
            ),
        ] {
            assert!(!verdict(operation, parameters), "{operation} {parameters}");
        }
    }

    #[test]
    fn what_is_not_understood_is_not_idempotent() {
        for (operation, parameters) in [
            ("PutItem", r#""NovelParameter": true"#),
            ("PutItem", r#""TableName": "t" "Item": {}"#),
            ("UpdateItem", r#""UpdateExpression": 7"#),
            ("CreateTable", r#""TableName": "t""#),
            ("TransactWriteItems", r#""TransactItems": []"#),
            ("Novel", r#""TableName": "t""#),
        ] {
            assert!(!verdict(operation, parameters), "{operation} {parameters}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn an_addition_is_seen_whatever_value_precedes_it(garbage in json_like()) {
            let addition = br#","UpdateExpression":"ADD n :v"}"#;
            let body = [br#"{"Item":"#, &garbage[..], addition].concat();
            let replayed = is_idempotent(Operation::UpdateItem, &body);
            prop_assert!(!replayed || serde_json::from_slice::<serde_json::Value>(&body).is_err());
        }
    }
}
