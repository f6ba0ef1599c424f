use std::cell::Cell;

use proptest::prelude::*;
use serde_json::{Map, Value, json};

use super::search::{END_BYTES, FIRST_MEMBERS, LARGE_BYTES};
use super::*;
use crate::alternator::fixtures::{json_like, seeded};

fn parse(value: Json<'_>) -> Value {
    let mut values = serde_json::Deserializer::from_slice(value.0).into_iter();
    values.next().unwrap().unwrap()
}

fn any_value() -> impl Strategy<Value = Value> {
    let text = r#"[a-c"\\{}\[\],:é👟\n ]{0,24}"#;
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        text.prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 48, 6, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Value::from),
            prop::collection::vec((text, inner), 0..6).prop_map(Value::from_iter),
        ]
    })
}

/// Enough small members to make a document large.
fn filler() -> Map<String, Value> {
    (0..1024).map(|n| (format!("a{n}"), json!({"N": "1"}))).collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn finds_what_a_full_parser_finds(
        object in prop::collection::btree_map(r#"[a-c"\\é]{0,3}"#, any_value(), 0..6),
        pretty: bool,
    ) {
        let write = if pretty { serde_json::to_vec_pretty } else { serde_json::to_vec };
        let text = write(&object).unwrap();
        let document = Json::new(&text);
        prop_assert!(document.members().all_pass(|_, _| true));
        prop_assert_eq!(document.members().count(), object.len());
        for (name, expected) in &object {
            let found = document.get(name.as_bytes()).unwrap();
            prop_assert_eq!(&parse(found), expected);
            prop_assert_eq!(found.elements().count(), expected.as_array().map_or(0, Vec::len));
            let string = found.string();
            prop_assert_eq!(string.as_deref(), expected.as_str().map(str::as_bytes));
        }
    }

    #[test]
    fn searching_a_large_document_agrees_with_walking_it(
        nested in any_value(),
        after in prop::collection::btree_map("[a-c]", any_value(), 0..3),
        padding in 0..2 * END_BYTES,
    ) {
        let mut object = Map::from_iter(after);
        object.insert("z".into(), json!({"a": "x".repeat(padding), "c": nested}));
        object.insert("Item".into(), json!([{"a": 1, "b": {"c": 2}}, filler(), nested]));
        let text = serde_json::to_vec(&object).unwrap();
        let found = Json::new(&text).parameters([b"a", b"b", b"c"]).map(|it| it.map(parse));
        prop_assert_eq!(found, ["a", "b", "c"].map(|name| object.get(name).cloned()));
    }

    #[test]
    fn a_required_member_is_found_at_its_own_depth_only(
        members in prop::collection::btree_map(r#"[a-c"\\,:]{0,2}"#, any_value(), 0..8),
        long in r#"(a{0,150}["\\{}]{0,3}){0,4}"#,
        pretty: bool,
    ) {
        let mut object = Map::from_iter((0..FIRST_MEMBERS).map(|n| (format!(" {n}"), json!([long]))));
        object.extend(members);
        let write = if pretty { serde_json::to_vec_pretty } else { serde_json::to_vec };
        let text = write(&json!([object, {"a": 0, "b": 0}])).unwrap();
        let first = Json::new(&text).elements().next().unwrap();
        for (name, value) in &object {
            prop_assert_eq!(&parse(first.required(name.as_bytes()).unwrap()), value);
        }
    }

    #[test]
    fn a_trailing_attribute_is_a_member_of_a_parameter(
        others in prop::collection::btree_map("[a-c]", any_value(), 0..3),
        pretty: bool,
    ) {
        let mut object = Map::from_iter(others);
        object.insert("Item".into(), json!({"A": "x".repeat(LARGE_BYTES), "b": [{"a": 1}]}));
        let write = if pretty { serde_json::to_vec_pretty } else { serde_json::to_vec };
        let text = write(&object).unwrap();
        for name in ["a", "b", ""] {
            let found = Json::new(&text).trailing_attribute(name.as_bytes()).map(parse);
            let members = Vec::from_iter(object.values().filter_map(|value| value.get(name)));
            prop_assert!(found.iter().all(|found| members.contains(&found)));
            if text.len() < LARGE_BYTES + END_BYTES {
                prop_assert_eq!(found.as_ref(), members.first().copied());
            }
        }
    }

    #[test]
    fn a_cut_document_is_never_complete(value in any_value(), cut: prop::sample::Index) {
        let text = serde_json::to_vec(&json!({"a": value})).unwrap();
        prop_assert!(!Json::new(&text[..cut.index(text.len())]).members().all_pass(|_, _| true));
    }

    #[test]
    fn garbage_yields_no_more_entries_than_it_has_bytes(text in json_like()) {
        let document = Json::new(&text);
        prop_assert!(document.members().count() + document.elements().count() <= text.len());
        prop_assert!(document.string().is_none_or(|string| string.len() < text.len()));
    }
}

#[test]
fn escapes_are_decoded_in_names_and_values() {
    let text = br#" { "\u0070k" : "\ud83d\udc5f\u00e9\/\b\f\n\r\t" } "#;
    let value = Json::new(text).get(b"pk").and_then(Json::string);
    assert_eq!(value.as_deref(), Some("👟é/\u{8}\u{c}\n\r\t".as_bytes()));
    for invalid in [r#""\ud83d""#, r#""\udc5f\ud83d""#, r#""\u12""#, r#""\u+123""#, r#""\x""#] {
        assert!(Json::new(invalid.as_bytes()).string().is_none(), "{invalid}");
    }
}

#[test]
fn nothing_after_the_wanted_member_is_read() {
    let [a, b] = Json::new(br#"{"a": 1, "b": {"c": "x", @@@"#).parameters([b"a", b"b"]);
    assert!(a.is_some());
    assert_eq!(*b.unwrap().required(b"c").unwrap().string().unwrap(), *b"x");
}

#[test]
fn what_lies_between_the_ends_of_a_large_document_need_not_be_read() {
    let text = format!(r#"{{"a": {{"x": {}, "k": 1}}, "b": 2}}"#, "[".repeat(LARGE_BYTES));
    let [a, b] = Json::new(text.as_bytes()).parameters([b"a", b"b"]);
    assert_eq!(parse(a.unwrap().trailing_attribute(b"k").unwrap()), 1);
    assert_eq!(parse(b.unwrap()), 2);
}

#[test]
fn a_repeated_parameter_is_judged_once() {
    let judgements = |repeats| {
        let text = format!(r#"{{{}"c":{{"b":1}}}}"#, r#""a":1,"#.repeat(repeats));
        let count = Cell::new(0);
        Json::new(text.as_bytes()).parameters_until([b"a", b"b"], |_| {
            count.set(count.get() + 1);
            false
        });
        count.get()
    };
    assert_eq!(judgements(20_000), judgements(10_000));
}

#[test]
fn a_nested_namesake_is_not_taken_for_a_required_member() {
    let mut item = filler();
    item.insert("id".into(), json!("outer"));
    for nested in [json!(r#","id":"quoted""#), json!({"id": "inner"})] {
        item.insert("b".into(), nested);
        let text = serde_json::to_vec(&item).unwrap();
        assert_eq!(parse(Json::new(&text).required(b"id").unwrap()), "outer");
    }
}

#[test]
fn an_escaped_parameter_is_found_in_a_large_document() {
    let text = format!(r#"{{"Item":{},"\u0054":7}}"#, Value::from(filler()));
    let [found] = Json::new(text.as_bytes()).parameters([b"T"]);
    assert_eq!(parse(found.unwrap()), 7);
}

#[test]
fn depth_costs_neither_stack_nor_heap() {
    let text = format!(r#"{{"a":{}{},"b":2}}"#, "[".repeat(1 << 20), "]".repeat(1 << 20));
    let heap =
        allocation_counter::measure(|| assert!(Json::new(text.as_bytes()).get(b"b").is_some()));
    assert_eq!(heap.count_total, 0);
}
