//! Which partitions a request touches.

use std::borrow::Cow;

use super::expression::equalities;
use super::json::{Found, Json};
use super::safety::is_constant_legacy_update;
use super::{Operation, PartitionKey};

/// Alternator's default limit on a batch. Items beyond it do not affect the route.
const MAX_BATCH_ITEMS: usize = 100;

/// A key condition compares at most a partition key and a sort key, of up to four parts each.
const MAX_EQUALITIES: usize = 8;

/// One partition's part in a request. Its key can be read once the key's name is known.
pub(crate) struct Access<'a> {
    pub(crate) table: &'a [u8],
    pub(crate) index: Option<&'a [u8]>,
    location: KeyLocation<'a>,
}

enum KeyLocation<'a> {
    /// The `Item` of a PutItem.
    Item(Json<'a>),
    /// A `Key`, or an item in a batch.
    Attributes(Json<'a>),
    Expression {
        condition: &'a [u8],
        names: Option<Json<'a>>,
        values: Json<'a>,
    },
    /// A query's legacy `KeyConditions`.
    Conditions(Json<'a>),
}

impl<'a> Access<'a> {
    pub(crate) fn key(&self, name: &str) -> Option<PartitionKey<'a>> {
        let name = name.as_bytes();
        PartitionKey::read(match self.location {
            KeyLocation::Item(item) => {
                // A typed value two objects deep belongs to `Item` or `ExpressionAttributeValues`.
                // Names in the latter start with a colon, so any other name is the item's.
                let trailing = item.trailing_attribute(name).filter(|_| !name.starts_with(b":"));
                let trailing = trailing.and_then(PartitionKey::read);
                return trailing.or_else(|| PartitionKey::read(item.required(name)?));
            }
            KeyLocation::Attributes(attributes) => attributes.required(name)?,
            KeyLocation::Expression { condition, names, values } => {
                let means_key = |written: &[u8]| match written {
                    [b'#', ..] => {
                        names.and_then(|names| names.get(written)?.string()).as_deref()
                            == Some(name)
                    }
                    plain => plain == name,
                };
                let mut equalities = equalities(condition).take(MAX_EQUALITIES);
                values.get(equalities.find(|(written, _)| means_key(written))?.1)?
            }
            KeyLocation::Conditions(conditions) => {
                let condition = conditions.get(name)?;
                condition.get(b"ComparisonOperator")?.string().filter(|it| **it == *b"EQ")?;
                condition.get(b"AttributeValueList")?.elements().next()?
            }
        })
    }
}

pub(crate) fn table_name(body: &[u8]) -> Option<Cow<'_, [u8]>> {
    Json::new(body).get(b"TableName")?.string()
}

/// Visits the one access of a single-item operation or a query, or each access of a batch.
pub(crate) fn for_each_access(
    operation: Operation,
    body: &[u8],
    mut visit: impl FnMut(Access<'_>),
) {
    let body = Json::new(body);
    match operation {
        Operation::PutItem => single(body, b"Item", KeyLocation::Item, &mut visit),
        Operation::GetItem | Operation::UpdateItem | Operation::DeleteItem => {
            single(body, b"Key", KeyLocation::Attributes, &mut visit)
        }
        Operation::Query => query(body, &mut visit),
        Operation::BatchGetItem => batch(body, |table| table.get(b"Keys"), Some, &mut visit),
        Operation::BatchWriteItem => batch(body, Some, written_attributes, &mut visit),
        Operation::OtherRead | Operation::TableChange | Operation::Other => None,
    };
}

fn single<'a>(
    body: Json<'a>,
    holder: &[u8],
    location: fn(Json<'a>) -> KeyLocation<'a>,
    visit: &mut impl FnMut(Access<'_>),
) -> Option<()> {
    let [table, attributes] = body.parameters([b"TableName", holder]);
    visit(Access { table: &table?.string()?, index: None, location: location(attributes?) });
    Some(())
}

fn query(body: Json<'_>, visit: &mut impl FnMut(Access<'_>)) -> Option<()> {
    let [table, index, condition, names, values, legacy] = body.parameters([
        b"TableName",
        b"IndexName",
        b"KeyConditionExpression",
        b"ExpressionAttributeNames",
        b"ExpressionAttributeValues",
        b"KeyConditions",
    ]);
    let (index, condition) = (index.and_then(Json::string), condition.and_then(Json::string));
    let location = match &condition {
        Some(condition) => KeyLocation::Expression { condition, names, values: values? },
        None => KeyLocation::Conditions(legacy?),
    };
    visit(Access { table: &table?.string()?, index: index.as_deref(), location });
    Some(())
}

fn batch<'a>(
    body: Json<'a>,
    entries_of: fn(Json<'a>) -> Option<Json<'a>>,
    attributes_of: fn(Json<'a>) -> Option<Json<'a>>,
    visit: &mut impl FnMut(Access<'_>),
) -> Option<()> {
    let mut room = MAX_BATCH_ITEMS;
    let mut tables = body.get(b"RequestItems")?.members();
    while let Some((table, requests)) = tables.next() {
        let (table, mut entries) = (table.bytes()?, entries_of(requests)?.elements());
        for attributes in entries.by_ref().filter_map(attributes_of) {
            room = room.checked_sub(1)?;
            visit(Access {
                table: &table,
                index: None,
                location: KeyLocation::Attributes(attributes),
            });
        }
        tables.step_over(entries);
    }
    Some(())
}

/// The `Item` of a `PutRequest`, or the `Key` of a `DeleteRequest`.
fn written_attributes(entry: Json<'_>) -> Option<Json<'_>> {
    let (kind, request) = entry.members().find(|(_, request)| !request.is_blank())?;
    request.get(if kind.is(b"PutRequest") { b"Item" } else { b"Key" })
}

/// Whether ScyllaDB's own clients take a write to read the item first. This is wider than the
/// server's rule, and is followed so that a mixed fleet sends the same writes to the same node.
pub(crate) fn is_read_modify_write(operation: Operation, body: &[u8]) -> bool {
    let body = Json::new(body);
    let given = |parameter: Option<Json<'_>>| parameter.is_some_and(|value| !value.is_blank());
    match operation {
        Operation::PutItem | Operation::DeleteItem => {
            let reads = |&[condition, expected, returned]: &Found<'_, 3>| {
                given(condition)
                    || given(expected)
                    || returned.and_then(Json::string).as_deref() == Some(b"ALL_OLD")
            };
            reads(
                &body.parameters_until(
                    [b"ConditionExpression", b"Expected", b"ReturnValues"],
                    reads,
                ),
            )
        }
        Operation::UpdateItem => {
            let reads = |&[update, condition, expected, returned, _]: &Found<'_, 5>| {
                let returned = returned.and_then(Json::string);
                [update, condition, expected].into_iter().any(given)
                    || matches!(returned.as_deref(), Some(b"ALL_OLD" | b"UPDATED_OLD" | b"ALL_NEW"))
            };
            let names: [&[u8]; 5] = [
                b"UpdateExpression",
                b"ConditionExpression",
                b"Expected",
                b"ReturnValues",
                b"AttributeUpdates",
            ];
            let found @ [.., legacy] = body.parameters_until(names, reads);
            reads(&found) || (given(legacy) && !legacy.is_some_and(is_constant_legacy_update))
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::alternator::fixtures::{json_like, seeded};

    /// Each access as `table/index/key`, given that the key is called `id`.
    fn accesses(operation: Operation, body: &Value) -> Vec<String> {
        let mut found = Vec::new();
        for_each_access(operation, &serde_json::to_vec_pretty(body).unwrap(), |access| {
            let key = access.key("id").map(|key| key.payload).unwrap_or_default();
            let parts = [access.table, access.index.unwrap_or_default(), &key];
            found.push(String::from_utf8(parts.join(&b'/')).unwrap());
        });
        found
    }

    #[test]
    fn an_item_or_a_key_holds_the_partition_key() {
        let item = json!({"a": {"M": {"id": {"S": "nested"}}}, "id": {"S": "k"}});
        assert_eq!(
            accesses(Operation::PutItem, &json!({"Item": item, "TableName": "t"})),
            ["t//k"]
        );
        for operation in [Operation::GetItem, Operation::UpdateItem, Operation::DeleteItem] {
            assert_eq!(accesses(operation, &json!({"Key": item, "TableName": "t"})), ["t//k"]);
        }
    }

    #[test]
    fn nothing_near_the_end_of_a_large_put_passes_for_its_key() {
        let long = format!(r#""long":{{"S":"{}"}}"#, "x".repeat(20_000));
        for name in ["id", ":id", "#id"] {
            let (key, decoy) = (format!(r#""{name}":{{"S":"k"}}"#), r#"{"S":"decoy"}"#);
            let nested = format!(r#""list":{{"L":[{{"M":{{"{name}":{decoy}}}}}]}}"#);
            for item in [[&key, &long, &nested], [&long, &key, &nested], [&long, &nested, &key]] {
                for after in [
                    format!(r#""Expected":{{"{name}":{{"Value":{decoy}}}}}"#),
                    format!(r#""ExpressionAttributeValues":{{":id":{decoy}}}"#),
                    r##""ExpressionAttributeNames":{"#id":"decoy"}"##.to_owned(),
                ] {
                    let item = item.map(String::as_str).join(",");
                    let body = format!(r#"{{"Item":{{{item}}},{after},"TableName":"t"}}"#);
                    let mut keys = Vec::new();
                    for_each_access(Operation::PutItem, body.as_bytes(), |access| {
                        keys.extend(access.key(name).map(|key| key.payload.into_owned()));
                    });
                    assert_eq!(keys, [b"k"], "{name} before {after}");
                }
            }
        }
    }

    #[test]
    fn a_query_names_its_partition_in_any_of_three_ways() {
        let values = json!({":s": {"S": "sort"}, ":k": {"N": "7"}});
        let list = json!([{"N": "7"}]);
        let legacy = |test| json!({"id": {"ComparisonOperator": test, "AttributeValueList": list}});
        for (mut query, expected) in [
            (json!({"KeyConditionExpression": "s = :s AND id = :k"}), "t//7"),
            (json!({"KeyConditionExpression": "#s=:s and (:k=#k)", "IndexName": "i"}), "t/i/7"),
            (json!({"KeyConditions": legacy("EQ")}), "t//7"),
            (json!({"KeyConditions": legacy("GT")}), "t//"),
            (json!({"KeyConditionExpression": "id >= :k"}), "t//"),
        ] {
            query["TableName"] = json!("t");
            query["ExpressionAttributeNames"] = json!({"#s": "s", "#k": "id"});
            query["ExpressionAttributeValues"] = values.clone();
            assert_eq!(accesses(Operation::Query, &query), [expected], "{query}");
        }
    }

    #[test]
    fn a_batch_touches_each_of_its_items_up_to_a_limit() {
        let key = |id: &str| json!({"id": {"S": id}});
        let writes = json!({"RequestItems": {
            "t": [{"PutRequest": {"Item": key("a")}}, {"DeleteRequest": {"Key": key("b")}}],
            "u": [{"DeleteRequest": null, "PutRequest": {"Item": key("c")}}],
        }});
        assert_eq!(accesses(Operation::BatchWriteItem, &writes), ["t//a", "t//b", "u//c"]);
        let reads =
            json!({"RequestItems": {"t": {"ConsistentRead": true, "Keys": vec![key("a"); 150]}}});
        assert_eq!(accesses(Operation::BatchGetItem, &reads), ["t//a"; MAX_BATCH_ITEMS]);
    }

    #[test]
    fn finding_a_string_key_allocates_nothing() {
        let body = br#"{"Key":{"id":{"S":"k"}},"TableName":"t"}"#;
        let mut keys = 0;
        let heap = allocation_counter::measure(|| {
            for_each_access(Operation::GetItem, body, |access| {
                keys += access.key("id").iter().count()
            });
        });
        assert_eq!((keys, heap.count_total), (1, 0));
    }

    #[test]
    fn read_modify_write_is_judged_as_the_official_clients_do() {
        use Operation::{BatchWriteItem, DeleteItem, GetItem, PutItem, UpdateItem};
        let legacy = |update| json!({"AttributeUpdates": {"a": update}});
        for (operation, body, expected) in [
            (PutItem, json!({"ConditionExpression": "a = :v"}), true),
            (
                PutItem,
                json!({"ConditionExpression": "", "Expected": {}, "ReturnValues": "NONE"}),
                false,
            ),
            (PutItem, json!({"Item": {"Expected": {"S": "x"}}}), false),
            (DeleteItem, json!({"Expected": {"a": {"Exists": false}}}), true),
            (DeleteItem, json!({"ReturnValues": "ALL_OLD"}), true),
            (UpdateItem, json!({"UpdateExpression": "SET a = :v"}), true),
            (UpdateItem, json!({"ReturnValues": "ALL_NEW"}), true),
            (UpdateItem, json!({"ReturnValues": "UPDATED_NEW"}), false),
            (UpdateItem, legacy(json!({"Action": "ADD", "Value": {"N": "1"}})), true),
            (UpdateItem, legacy(json!({"Action": "DELETE", "Value": {"NS": ["1"]}})), true),
            (UpdateItem, legacy(json!({"Action": "DELETE"})), false),
            (BatchWriteItem, json!({}), false),
            (GetItem, json!({"ConditionExpression": "a = :v"}), false),
        ] {
            // Members are written in order of name, so these go before and after the others.
            for fillers in [&[][..], &["A"], &["Z"], &["A", "Z"]] {
                let mut padded = body.clone();
                fillers.iter().for_each(|&name| padded[name] = json!(vec![1; 5_000]));
                let judged = is_read_modify_write(operation, padded.to_string().as_bytes());
                assert_eq!(judged, expected, "{body} with {fillers:?}");
            }
        }
    }

    /// The beginnings of bodies, up to a place that is searched.
    const STARTS: [(Operation, &str); 5] = [
        (Operation::PutItem, r#"{"TableName":"t","Item":{"id":"#),
        (Operation::UpdateItem, r#"{"AttributeUpdates":"#),
        (Operation::Query, r#"{"TableName":"t","KeyConditions":{"id":"#),
        (Operation::BatchWriteItem, r#"{"RequestItems":{"t":["#),
        (Operation::BatchGetItem, r#"{"RequestItems":"#),
    ];

    fn keys_found(operation: Operation, body: &str) -> usize {
        let mut found = 0;
        for_each_access(operation, body.as_bytes(), |access| {
            found += usize::from(access.key("id").is_some());
        });
        found
    }

    #[test]
    fn only_the_first_eight_equalities_are_searched() {
        for (others, expected) in [(7, 1), (8, 0)] {
            let query = serde_json::json!({
                "TableName": "t",
                "KeyConditionExpression": "a = :v AND ".repeat(others) + "id = :v",
                "ExpressionAttributeValues": {":v": {"S": "k"}},
            });
            assert_eq!(keys_found(Operation::Query, &query.to_string()), expected);
        }
    }

    /// Quadratic work on these would not finish.
    #[test]
    fn a_huge_body_costs_memory_in_proportion() {
        for (operation, start) in STARTS {
            for piece in ["[", r#"{"a":"#, r#""Item":{},"#, r#""\u0061":[],"#, "{},", r#"\""#] {
                let body = [start, "{", &piece.repeat(1 << 17)].concat();
                let heap = allocation_counter::measure(|| {
                    is_read_modify_write(operation, body.as_bytes());
                    assert_eq!(keys_found(operation, &body), 0);
                });
                assert!(heap.bytes_total <= 4 * body.len() as u64, "{start}{piece}");
            }
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn garbage_in_any_place_costs_memory_in_proportion(garbage in json_like()) {
            for (operation, start) in STARTS {
                let body = [start.as_bytes(), &garbage].concat();
                let heap = allocation_counter::measure(|| {
                    is_read_modify_write(operation, &body);
                    for_each_access(operation, &body, |access| drop(access.key("id")));
                });
                prop_assert!(heap.bytes_total <= 4 * body.len() as u64);
            }
        }
    }
}
