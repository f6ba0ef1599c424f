//! Batches: unprocessed items, failures, and grouping by replica.

use alternator_lb::testing::{Fault, TestCluster, wait_until};
use alternator_lb::{Alternator, ErrorKind};
use serde_json::{Value, json};

use crate::common::{RawReply, RawServer, TABLE, Vectors, eventually, seeded, skip, table_for};

fn item(id: usize) -> Value {
    json!({"id": id})
}

/// Handles one element a request, and never the item 3. It spells numbers in its own way.
fn grudging(request: &crate::common::RawRequest) -> RawReply {
    let body = String::from_utf8_lossy(&request.body).replace(r#""}}"#, r#".0"}}"#);
    let mut part = serde_json::from_str::<Value>(&body).unwrap()["RequestItems"]["rows"].take();
    let take_one = |list: &mut Value| {
        let list = list.as_array_mut().unwrap();
        list.iter().position(|it| !it.to_string().contains("3.0")).map(|at| list.remove(at))
    };
    let reply = match request.header("x-amz-target").unwrap().rsplit('.').next().unwrap() {
        "DescribeTable" => json!({"Table": {"KeySchema": [{"AttributeName": "id"}]}}),
        "BatchGetItem" => {
            json!({"Responses": {"rows": Vec::from_iter(take_one(&mut part["Keys"]))}, "UnprocessedKeys": {"rows": part}})
        }
        _ => {
            take_one(&mut part);
            json!({"UnprocessedItems": {"rows": part}})
        }
    };
    RawReply::ok(reply.to_string())
}

#[tokio::test]
async fn unprocessed_items_are_sent_again_and_those_never_done_are_named() {
    let server = RawServer::start(grudging).await;
    let cluster =
        Alternator::builder().seed(server.url()).without_discovery().connect().await.unwrap();
    let rows = cluster.table::<Value>("rows");
    let write = rows.batch_write().put((0..4).map(item)).delete([item(4)]);
    let both = tokio::spawn(async move {
        tokio::join!(write.into_future(), rows.batch_get((0..5).map(item)).into_future())
    });
    eventually(async || {
        skip(std::time::Duration::from_millis(10)).await;
        both.is_finished()
    })
    .await;
    let (written, read) = both.await.unwrap();
    for id in 0..5 {
        let expected = if id == 3 { Err(ErrorKind::Overloaded) } else { Ok(()) };
        assert_eq!(written[id].clone().map_err(|error| error.kind()), expected);
        assert_eq!(
            read[id].clone().map_err(|error| error.kind()),
            expected.map(|()| Some(item(id)))
        );
    }
}

#[tokio::test]
async fn a_failed_request_or_a_bad_item_fails_only_its_own_items() {
    let nodes = TestCluster::builder().nodes(2).table("rows", "id").start().await.unwrap();
    nodes.on_request(|request| {
        request.json().to_string().contains(r#""30""#).then_some(Fault::InternalError)
    });
    let rows = seeded(&nodes).connect().await.unwrap().table::<Value>("rows");
    let items =
        (0..60).map(|id| json!({"id": id.to_string()})).chain([json!({"other": 1}), json!(1)]);
    let results = rows.batch_write().put(items).await;
    assert!((0..62).filter(|&at| results[at].is_err()).eq((25..50).chain([60, 61])));
    assert_eq!(rows.scan().await.unwrap().len(), 35);
}

#[tokio::test]
async fn large_items_are_split_by_size_and_requests_keep_to_the_concurrency() {
    let nodes = TestCluster::builder().nodes(1).table("rows", "id").start().await.unwrap();
    let rows = seeded(&nodes).connect().await.unwrap().table::<Value>("rows");
    // Each of these characters takes six bytes of JSON.
    let items = (0..10).map(|id| json!({"id": id.to_string(), "text": "\u{1}".repeat(300_000)}));
    assert!(rows.batch_write().put(items).await.iter().all(Result::is_ok));

    nodes.reset_counts();
    nodes.node(0).set_fault(Fault::Stalled);
    let deletes = rows.batch_write().delete((0..200).map(|id| json!({"id": id.to_string()})));
    let batch = tokio::spawn(deletes.concurrency(3).into_future());
    wait_until(|| nodes.requests() == [3]).await;
    nodes.node(0).clear_fault();
    assert!(batch.await.unwrap().iter().all(Result::is_ok));
    assert_eq!(nodes.requests(), [8]);
}

#[tokio::test]
async fn with_token_routing_every_key_of_a_batch_reaches_a_replica() {
    let rows: Vec<_> =
        Vectors::load().keys.into_iter().filter(|row| table_for(&row.key) == TABLE).collect();
    let tokens = rows.iter().map(|row| (row.key.clone(), row.token));
    let nodes =
        TestCluster::builder().nodes(12).table(TABLE, "id").tokens(tokens).start().await.unwrap();
    let cluster = seeded(&nodes).token_aware().connect().await.unwrap();
    let (table, keys) =
        (cluster.table::<Value>(TABLE), || rows.iter().map(|row| json!({"id": row.key["S"]})));
    table.batch_get(keys()).await;
    wait_until(|| cluster.token_routing(TABLE).is_active()).await;

    nodes.reset_counts();
    assert!(table.batch_write().put(keys()).await.iter().all(Result::is_ok));
    assert!(table.batch_get(keys()).await.iter().all(|it| matches!(it, Ok(Some(_)))));
    assert!(nodes.counts().replica_hits() >= 2 * rows.len() as u64);
    assert_eq!(nodes.counts().replica_misses(), 0);
}

#[tokio::test]
async fn items_are_not_merged_by_a_key_that_the_table_no_longer_has() {
    let keyed_by = |names: &[&str]| {
        let key = Vec::from_iter(names.iter().map(|name| json!({"AttributeName": name})));
        RawReply::ok(json!({"Table": {"KeySchema": key}}).to_string())
    };
    let server = RawServer::always(keyed_by(&["id"])).await;
    let cluster = Alternator::builder().seed(server.url()).without_discovery().connect().await;
    let rows = cluster.unwrap().table::<Value>("rows");
    let write = || rows.batch_write().put((0..2).map(|day| json!({"id": 1, "day": day})));
    let last_put_count = || {
        let body = server.requests().into_iter().rfind(|it| it.method == "POST").unwrap().body;
        String::from_utf8(body).unwrap().matches("PutRequest").count()
    };
    assert!(write().await.iter().all(Result::is_ok) && last_put_count() == 1);
    server.set_reply(keyed_by(&["id", "day"]));
    assert!(write().await.iter().all(Result::is_err) && last_put_count() == 0);
    assert!(write().await.iter().all(Result::is_ok) && last_put_count() == 2);
}

#[tokio::test]
async fn an_unprocessed_item_may_have_run_if_an_earlier_attempt_has() {
    let mut replies = [504, 200, 400].into_iter();
    let server = RawServer::start(move |request| match request.header("x-amz-target") {
        Some("DynamoDB_20120810.BatchWriteItem") => match replies.next().unwrap() {
            200 => grudging(request),
            status => RawReply::new(status, &[], r#"{"__type": "ValidationException"}"#),
        },
        Some(_) => grudging(request),
        None => RawReply::ok(""),
    })
    .await;
    let cluster = Alternator::builder().seed(server.url()).without_discovery().connect().await;
    let results = cluster.unwrap().table::<Value>("rows").batch_write().put([item(3)]).await;
    assert!(results[0].as_ref().unwrap_err().may_have_run());
}
