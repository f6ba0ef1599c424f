//! The in-memory store, and forwarding in its place.

use alternator_lb::testing::TestCluster;
use serde_json::{Value, json};

use crate::client::*;
use crate::tables::indexed_table;

#[tokio::test]
async fn a_recreated_table_is_empty_and_has_a_new_id() {
    let (cluster, node) = one_node().await;
    let name = json!({"TableName": "items"});
    send(&node, increment()).await.unwrap();
    let old = call(&node, "DescribeTable", name.clone()).await;
    let create = || call(&node, "CreateTable", indexed_table("items", "S"));
    assert_eq!(error_of(&create().await), "ResourceInUseException");
    call(&node, "DeleteTable", name.clone()).await;
    assert_eq!(
        error_of(&call(&node, "DescribeTable", name.clone()).await),
        "ResourceNotFoundException"
    );

    create().await;
    let new = &call(&node, "DescribeTable", name.clone()).await["Table"];
    assert_ne!(new["TableId"], old["Table"]["TableId"]);
    assert_eq!(new["TableStatus"], "ACTIVE");
    assert_eq!(new["GlobalSecondaryIndexes"][0]["KeySchema"][0]["AttributeName"], "owner");
    assert!(all_pages(&cluster.node(0), "Scan", name).await.is_empty());
}

#[tokio::test]
async fn conditions_and_updates_work_across_nodes() {
    let (cluster, node) = one_node().await;
    let key = json!({"id": {"S": "a"}});
    let put = json!({
        "TableName": "items",
        "Item": {"id": {"S": "a"}, "n": {"N": "9.75"}},
        "ConditionExpression": "attribute_not_exists(id)",
    });
    assert_eq!(call(&node, "PutItem", put.clone()).await, json!({}));
    assert_eq!(error_of(&call(&node, "PutItem", put).await), "ConditionalCheckFailedException");

    let update = json!({
        "TableName": "items",
        "Key": key,
        "UpdateExpression": "set #c=:c add n :n, m :m",
        "ConditionExpression": "attribute_exists (n)",
        "ExpressionAttributeNames": {"#c": "colour"},
        "ExpressionAttributeValues": {":c": {"S": "red"}, ":n": {"N": "0.25"}, ":m": {"N": "-0.05"}},
    });
    call(&cluster.add_node().await.unwrap(), "UpdateItem", update).await;
    let by_key = json!({"TableName": "items", "Key": key});
    assert_eq!(
        call(&node, "GetItem", by_key.clone()).await["Item"],
        json!({"id": {"S": "a"}, "colour": {"S": "red"}, "n": {"N": "10"}, "m": {"N": "-0.05"}}),
    );
    call(&node, "DeleteItem", by_key).await;
    assert_eq!(cluster.item("items", &key), None);
}

#[tokio::test]
async fn what_is_unsupported_is_refused_and_changes_nothing() {
    let (cluster, node) = one_node().await;
    let key = json!({"id": {"S": "a"}});
    let values = json!({":v": {"N": "1"}});
    let update = |parameter: &str, value: Value| {
        let request = json!({
            "TableName": "items", "Key": key, "ExpressionAttributeValues": values, parameter: value,
        });
        ("UpdateItem", request)
    };
    let expressions =
        ["SET a = a + :v", "SET a = :v + :v", "SET a.b = :v", "SET id = :v", "REMOVE a", "é", ""];
    let others = [
        update("ConditionExpression", json!("size(a) = :v")),
        update("AttributeUpdates", json!({})),
        ("PutItem", json!({"TableName": "items", "Item": {"id": {"N": "1"}}})),
        ("Query", json!({"TableName": "items"})),
        ("TransactWriteItems", json!({})),
        ("GetItem", json!([])),
    ];
    let updates = expressions.map(|expression| update("UpdateExpression", expression.into()));
    for (operation, request) in updates.into_iter().chain(others) {
        let reply = call(&node, operation, request.clone()).await;
        assert_eq!(error_of(&reply), "ValidationException", "{request}");
    }
    assert_eq!(cluster.item("items", &key), None);
}

#[tokio::test]
async fn batches_are_read_back_by_key_partition_and_index() {
    let builder = TestCluster::builder().nodes(1).create_table(indexed_table("log", "S"));
    let cluster = builder.start().await.unwrap();
    let node = cluster.node(0);
    let items = [("a", "9", "x"), ("a", "10", "y"), ("b", "1", "y")]
        .map(|(id, at, owner)| json!({"id": {"S": id}, "at": {"N": at}, "owner": {"S": owner}}));
    let writes = items.each_ref().map(|item| json!({"PutRequest": {"Item": item}}));
    call(&node, "BatchWriteItem", json!({"RequestItems": {"log": writes}})).await;

    let keys = json!([{"id": {"S": "b"}, "at": {"N": "1"}}, {"id": {"S": "c"}, "at": {"N": "1"}}]);
    let read = call(&node, "BatchGetItem", json!({"RequestItems": {"log": {"Keys": keys}}})).await;
    assert_eq!(read["Responses"]["log"], json!([items[2]]));

    let mut query = json!({
        "TableName": "log",
        "Limit": 1,
        "KeyConditionExpression": "id = :id",
        "ExpressionAttributeValues": {":id": {"S": "a"}},
    });
    assert_eq!(all_pages(&node, "Query", query.clone()).await, items[..2]);
    query["IndexName"] = "by_owner".into();
    query["KeyConditionExpression"] = "owner = :owner".into();
    query["ExpressionAttributeValues"] = json!({":owner": {"S": "y"}});
    assert_eq!(all_pages(&node, "Query", query).await, items[1..]);
    assert_eq!(all_pages(&node, "Scan", json!({"TableName": "log", "Limit": 2})).await, items);
}

#[tokio::test]
async fn forwarded_requests_keep_their_headers() {
    let (upstream, upstream_node) = one_node().await;
    let (seen, headers) = std::sync::mpsc::channel();
    upstream.on_request(move |request| {
        seen.send(request.headers().clone()).unwrap();
        None
    });
    let front = TestCluster::builder().nodes(1).forward_to(&upstream.seed()).start().await.unwrap();
    let mut request = increment();
    request.headers_mut().insert("content-length", increment().body().len().into());
    assert_eq!(send(&front.node(0), request.clone()).await.unwrap().body(), "{}");
    assert_eq!(&headers.try_recv().unwrap(), request.headers());
    assert_eq!(counter(&upstream), 1);

    upstream_node.kill().await;
    assert_eq!(send(&front.node(0), request).await.unwrap().status(), 500);
}
