//! Where a careless store would give a wrong answer, and what a real server does on the wire.

use alternator_lb::testing::{Fault, TestCluster, TestNode};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::client::*;

/// A table with one partition, whose sort keys have the type `kind`.
async fn sorted(kind: &str, keys: &[&str]) -> (TestCluster, TestNode) {
    let table = json!({
        "TableName": "rows",
        "KeySchema": [{"AttributeName": "p", "KeyType": "HASH"}, {"AttributeName": "s", "KeyType": "RANGE"}],
        "AttributeDefinitions": [{"AttributeName": "p", "AttributeType": "S"}, {"AttributeName": "s", "AttributeType": kind}],
    });
    let cluster = TestCluster::builder().nodes(1).create_table(table).start().await.unwrap();
    let node = cluster.node(0);
    for key in keys {
        let put = json!({"TableName": "rows", "Item": {"p": {"S": "p"}, "s": {kind: key}}});
        assert_eq!(call(&node, "PutItem", put).await, json!({}));
    }
    (cluster, node)
}

#[tokio::test]
async fn sort_keys_are_ordered_and_ranged_by_their_values() {
    let (low, high) = ("9".repeat(37) + "8", "9".repeat(38));
    for (kind, ascending) in
        [("B", ["AA==", "QQ==", "0A==", "/w=="]), ("N", ["-10", "-9.5e0", &low, &high])]
    {
        let (_cluster, node) =
            sorted(kind, &[ascending[2], ascending[0], ascending[3], ascending[1]]).await;
        for (range, is_forward, expected) in [
            ("s >= :s", true, &[1, 2, 3][..]),
            (":s > s", true, &[0]),
            ("s > :s", false, &[3, 2]),
            ("s BETWEEN :s AND :s", true, &[1]),
        ] {
            let query = json!({
                "TableName": "rows", "KeyConditionExpression": format!("p = :p AND {range}"), "Limit": 1,
                "ExpressionAttributeValues": {":p": {"S": "p"}, ":s": {kind: ascending[1]}}, "ScanIndexForward": is_forward,
            });
            let found = all_pages(&node, "Query", query).await;
            assert!(
                found
                    .iter()
                    .map(|item| &item["s"][kind])
                    .eq(expected.iter().map(|&at| ascending[at])),
                "{range}: {found:?}"
            );
        }
    }
}

#[tokio::test]
async fn values_are_equal_however_they_are_spelt() {
    let (_cluster, node) = sorted("N", &["1", "1.0", "10e-1"]).await;
    let item =
        json!({"p": {"S": "p"}, "s": {"N": "1"}, "n": {"N": "1.50"}, "tags": {"SS": ["a", "b"]}});
    call(&node, "PutItem", json!({"TableName": "rows", "Item": item})).await;
    assert_eq!(all_pages(&node, "Scan", json!({"TableName": "rows"})).await.len(), 1);
    for (number, error) in [("1.5", ""), ("1.51", "ConditionalCheckFailedException")] {
        let put = json!({
            "TableName": "rows", "Item": item, "ConditionExpression": "n = :n AND tags = :tags",
            "ExpressionAttributeValues": {":n": {"N": number}, ":tags": {"SS": ["b", "a"]}},
        });
        assert_eq!(error_of(&call(&node, "PutItem", put).await), error);
    }
}

#[tokio::test]
async fn what_the_server_refuses_is_refused() {
    let (_cluster, node) = one_node().await;
    let key = |id: usize| json!({"id": {"S": id.to_string()}});
    let put = |value: Value| {
        ("PutItem", json!({"TableName": "items", "Item": {"id": {"S": "a"}, "v": {"L": [value]}}}))
    };
    let get = |name: &str, value: Value| {
        ("GetItem", json!({"TableName": "items", "Key": key(0), name: value}))
    };
    let reads = |ids: Vec<usize>| {
        (
            "BatchGetItem",
            json!({"RequestItems": {"items": {"Keys": ids.into_iter().map(key).collect::<Value>()}}}),
        )
    };
    let delete = |id| json!({"DeleteRequest": {"Key": key(id)}});
    let writes = |ids: Vec<usize>| {
        (
            "BatchWriteItem",
            json!({"RequestItems": {"items": ids.into_iter().map(delete).collect::<Value>()}}),
        )
    };
    for (operation, request) in [
        put(json!({"N": "NaN"})),
        put(json!({"N": "1e126"})),
        put(json!({"B": "?"})),
        put(json!({"SS": []})),
        put(json!({"NS": ["1", "1.0"]})),
        get("ReturnConsumedCapacity", json!("TOTAL")),
        get("ExpressionAttributeNames", json!({"#unused": "a"})),
        reads(vec![1, 1]),
        reads((0..101).collect()),
        writes(vec![1, 1]),
        writes((0..26).collect()),
        writes(vec![]),
    ] {
        assert_eq!(
            error_of(&call(&node, operation, request.clone()).await),
            "ValidationException",
            "{request}"
        );
    }
}

#[tokio::test]
async fn pages_end_by_size_and_long_ones_are_chunked() {
    let (_cluster, node) = one_node().await;
    for id in 0..300 {
        let item = json!({"id": {"S": id.to_string()}, "text": {"S": "x".repeat(4000)}});
        call(&node, "PutItem", json!({"TableName": "items", "Item": item})).await;
    }
    let page = send(&node, post("Scan", &json!({"TableName": "items"}))).await.unwrap();
    assert_eq!(page.headers()["transfer-encoding"], "chunked");
    assert!((256..270).contains(&json_of(&page)["Count"].as_u64().unwrap()));
    assert_eq!(all_pages(&node, "Scan", json!({"TableName": "items"})).await.len(), 300);
}

#[tokio::test]
async fn tables_are_listed_in_pages() {
    let cluster = TestCluster::builder()
        .nodes(1)
        .table("bbb", "id")
        .table("aaa", "id")
        .start()
        .await
        .unwrap();
    let first = call(&cluster.node(0), "ListTables", json!({"Limit": 1})).await;
    assert_eq!(first, json!({"TableNames": ["aaa"], "LastEvaluatedTableName": "aaa"}));
    let rest =
        call(&cluster.node(0), "ListTables", json!({"ExclusiveStartTableName": "aaa"})).await;
    assert_eq!(rest, json!({"TableNames": ["bbb"]}));
}

#[tokio::test]
async fn a_node_can_have_a_view_of_its_own() {
    let cluster = TestCluster::start(3).await.unwrap();
    let listed = async |node| {
        json_of(&send(&cluster.node(node), get("/localnodes")).await.unwrap())
            .as_array()
            .unwrap()
            .len()
    };
    cluster.node(0).set_view([0]);
    assert_eq!((listed(0).await, listed(1).await), (1, 3));
    cluster.node(0).clear_view();
    assert_eq!(listed(0).await, 3);
}

#[tokio::test]
async fn a_node_can_shed_before_the_body_has_come() {
    let (_cluster, node) = one_node().await;
    node.set_fault(Fault::SheddingUnread);
    let (mut stream, mut reply) =
        (tokio::net::TcpStream::connect(node.address()).await.unwrap(), String::new());
    stream
        .write_all(b"POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 400000\r\n\r\n")
        .await
        .unwrap();
    stream.read_to_string(&mut reply).await.unwrap();
    assert!(reply.contains("RequestLimitExceeded"), "{reply}");
}
