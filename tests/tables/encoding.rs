//! Items on the wire.

use std::collections::BTreeMap;

use alternator_lb::table::{Binary, Number, Set};
use alternator_lb::testing::TestCluster;
use alternator_lb::{Alternator, Error, ErrorKind};
use proptest::collection::{btree_map, btree_set, vec};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::common::{RawReply, RawServer, seeded};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Text(String),
    Bytes(Binary),
    Optional(Option<i64>),
    Tuple(u64, bool, char, ()),
    Struct { float: f64, small: f32 },
    Strings(#[serde(with = "serde_dynamo::string_set")] Vec<String>),
    Numbers(#[serde(with = "serde_dynamo::number_set")] Vec<i32>),
    List(Vec<Shape>),
    ByName(BTreeMap<String, Shape>),
    ByNumber(BTreeMap<i16, Shape>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Row<T> {
    id: String,
    value: T,
}

fn shapes() -> impl Strategy<Value = Shape> {
    let leaf = prop_oneof![
        Just(Shape::Unit),
        any::<String>().prop_map(Shape::Text),
        any::<Vec<u8>>().prop_map(|bytes| Shape::Bytes(Binary(bytes))),
        any::<Option<i64>>().prop_map(Shape::Optional),
        any::<(u64, bool, char)>().prop_map(|(a, b, c)| Shape::Tuple(a, b, c, ())),
        (-1e30..1e30, -1e9f32..1e9).prop_map(|(float, small)| Shape::Struct { float, small }),
        btree_set(".*", 1..4).prop_map(|set| Shape::Strings(Vec::from_iter(set))),
        btree_set(any::<i32>(), 1..4).prop_map(|set| Shape::Numbers(Vec::from_iter(set))),
    ];
    leaf.prop_recursive(3, 24, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Shape::List),
            btree_map(".*", inner.clone(), 0..4).prop_map(Shape::ByName),
            btree_map(any::<i16>(), inner, 0..4).prop_map(Shape::ByNumber),
        ]
    })
}

async fn store() -> (TestCluster, Alternator) {
    let nodes = TestCluster::builder().nodes(1).table("rows", "id").start().await.unwrap();
    let cluster = seeded(&nodes).connect().await.unwrap();
    (nodes, cluster)
}

async fn put<T: Serialize + DeserializeOwned + 'static>(
    nodes: &TestCluster,
    cluster: &Alternator,
    value: T,
) -> Result<Value, Error> {
    cluster.table("rows").put(&Row { id: "a".to_owned(), value }).await?;
    Ok(nodes.item("rows", &json!({"id": {"S": "a"}})).unwrap()["value"].take())
}

#[tokio::test]
async fn items_are_the_same_as_serde_dynamos_and_come_back_unchanged() {
    let ((nodes, cluster), mut runner) =
        (store().await, proptest::test_runner::TestRunner::deterministic());
    for _ in 0..400 {
        let shape = shapes().new_tree(&mut runner).unwrap().current();
        let theirs: serde_dynamo::AttributeValue =
            serde_dynamo::to_attribute_value(&shape).unwrap();
        assert_eq!(put(&nodes, &cluster, shape.clone()).await.unwrap(), json!(theirs));
        let row = cluster.table::<Row<Shape>>("rows").get(json!({"id": "a"})).await.unwrap();
        assert_eq!(row.unwrap().value, shape);
    }
}

async fn read<T: DeserializeOwned + 'static>(attribute: Value) -> Option<T> {
    let server = RawServer::always(RawReply::ok(
        json!({"Item": {"id": {"S": "a"}, "value": attribute}}).to_string(),
    ))
    .await;
    let cluster =
        Alternator::builder().seed(server.url()).without_discovery().connect().await.unwrap();
    let row = cluster.table::<Row<T>>("rows").get(json!({"id": "a"})).await;
    row.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::InvalidResponse))
        .ok()
        .map(|row| row.unwrap().value)
}

#[tokio::test]
async fn a_number_is_read_exactly_or_refused() {
    let (number, digits) = (|text: &str| json!({"N": text}), "9".repeat(38));
    assert_eq!(read::<u128>(number(&digits)).await, digits.parse().ok());
    assert_eq!(read::<Number>(number(&digits)).await.unwrap().as_str(), digits);
    assert_eq!(read::<Value>(number(&digits)).await, None);
    assert_eq!(read::<f64>(number(&digits)).await, None);
    assert_eq!(read::<f64>(number("9007199254740993")).await, None);
    assert_eq!(read::<f64>(number("0.1000000")).await, Some(0.1));
    assert_eq!(read::<f32>(number("16777217")).await, None);
    assert_eq!(read::<f32>(number("1e39")).await, None);
    assert_eq!(read::<i8>(number("-1.20E2")).await, Some(-120));
    assert_eq!(read::<u8>(number("256")).await, None);
    assert_eq!(read::<i64>(number("1.5")).await, None);
    assert_eq!(read::<i128>(number("1e2147483647")).await, None);
    assert_eq!(read::<Vec<u8>>(json!({"B": "AP8="})).await, Some(vec![0, 255]));
    for malformed in [json!({}), json!({"X": 1}), json!({"B": "!"}), json!({"N": 1}), json!("a")] {
        assert_eq!(read::<Value>(malformed).await, None);
    }
}

#[tokio::test]
async fn sets_take_their_members_type_and_what_cannot_be_stored_is_refused_unsent() {
    let (nodes, cluster) = store().await;
    assert_eq!(put(&nodes, &cluster, Set([1.5, 2.0])).await.unwrap(), json!({"NS": ["1.5", "2"]}));
    assert_eq!(
        put(&nodes, &cluster, Set([Binary(vec![1])])).await.unwrap(),
        json!({"BS": ["AQ=="]})
    );
    nodes.reset_counts();
    let twice = cluster
        .table::<Value>("rows")
        .delete(json!({"id": "a"}))
        .condition("a = b")
        .condition("c = d");
    for error in [
        put(&nodes, &cluster, Set(Vec::<u8>::new())).await.unwrap_err(),
        put(&nodes, &cluster, Set((1, "a".to_owned()))).await.unwrap_err(),
        put(&nodes, &cluster, f64::NAN).await.unwrap_err(),
        cluster.table::<Value>("rows").get("a").await.unwrap_err(),
        twice.await.unwrap_err(),
        "1".repeat(39).parse::<Number>().unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::InvalidRequest, "{error}");
    }
    assert_eq!(nodes.requests(), [0]);
}

#[tokio::test]
async fn numbers_and_binary_values_are_read_where_serde_buffers_them() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Entity {
        Order { total: Number, receipt: Binary },
    }
    for total in ["19.99", "-7", "12", "1e-130", "104.3333333333333335", &"9".repeat(38)] {
        let attributes =
            json!({"type": {"S": "Order"}, "total": {"N": total}, "receipt": {"B": "AQI="}});
        let expected = Entity::Order { total: total.parse().unwrap(), receipt: Binary(vec![1, 2]) };
        let as_json = serde_json::to_string(&expected).unwrap();
        assert_eq!(serde_json::from_str::<Entity>(&as_json).unwrap(), expected);
        assert_eq!(read::<Entity>(json!({"M": attributes})).await, Some(expected));
    }
}
