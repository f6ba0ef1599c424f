//! One workload for every server and every way in.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};

use alternator_lb::Error;
use alternator_lb::testing::{Fault, TestCluster};
use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::ways::Way;

const WRITERS: usize = 4;
const INCREMENTS: usize = 25;

/// Runs the workload in a table of its own. Given `nodes`, it kills one midway.
pub async fn run(way: &impl Way, nodes: Option<&TestCluster>) {
    in_new_table(way, async |table| {
        items_of_every_type(way, table).await;
        conditions(way, table).await;
        match nodes {
            Some(nodes) => counters_through_faults(way, table, nodes).await,
            None => assert_eq!(counters(way, table).await, (WRITERS * INCREMENTS, 0)),
        }
        large_items(way, table).await;
        batches_and_pages(way, table).await;
    })
    .await;
}

/// Removes the table afterwards, even if `work` panics.
pub async fn in_new_table(way: &impl Way, work: impl AsyncFnOnce(&str)) {
    let table = format!("alternator_lb_interop_{:016x}", fastrand::u64(..));
    way.create_table(&table).await;
    let outcome = AssertUnwindSafe(work(&table)).catch_unwind().await;
    way.delete_table(&table).await;
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
}

pub fn key(partition: &str, number: usize) -> Value {
    json!({"pk": {"S": partition}, "sk": {"N": number.to_string()}})
}

pub fn item(partition: &str, number: usize, value: Value) -> Value {
    let mut item = key(partition, number);
    item["payload"] = value;
    item
}

fn code(error: &Error) -> &str {
    error.service_error().unwrap_or_else(|| panic!("{error}")).code()
}

/// Sets and batches come back in any order.
fn sorted(mut values: Vec<Value>) -> Vec<Value> {
    values.sort_by_cached_key(Value::to_string);
    values
}

async fn items_of_every_type(way: &impl Way, table: &str) {
    let partition = "typés \"🦀\"";
    let values = [
        json!({"S": "naïve \"quoted\" \\ \n 🦀"}),
        json!({"S": ""}),
        json!({"N": "-1234567890123456789.5"}),
        json!({"B": "AAH+/w=="}),
        json!({"BOOL": false}),
        json!({"NULL": true}),
        json!({"SS": ["a", "b"]}),
        json!({"NS": ["1", "2.5"]}),
        json!({"BS": ["AA==", "AQ=="]}),
        json!({"L": [{"N": "1"}, {"L": []}, {"S": "x"}]}),
        json!({"M": {"pk": {"M": {"deep": {"BOOL": true}}}}}),
    ];
    for (number, value) in values.into_iter().enumerate() {
        let written = item(partition, number, value);
        way.put(table, &written, None).await.unwrap();
        let mut read = way.get(table, &key(partition, number)).await.unwrap().unwrap();
        for kind in ["SS", "NS", "BS"] {
            if let Some(Value::Array(set)) = read["payload"].get_mut(kind) {
                *set = sorted(set.clone());
            }
        }
        assert_eq!(read, written);
    }
}

async fn conditions(way: &impl Way, table: &str) {
    let (first, second) = (item("lock", 0, json!({"N": "1"})), item("lock", 0, json!({"N": "2"})));
    let (lock, if_absent) = (key("lock", 0), Some("attribute_not_exists(pk)"));
    way.put(table, &first, if_absent).await.unwrap();
    let refusal = way.put(table, &second, if_absent).await.unwrap_err();
    assert_eq!(code(&refusal), "ConditionalCheckFailedException");
    assert_eq!(way.get(table, &lock).await.unwrap(), Some(first));

    way.delete(table, &lock).await;
    assert_eq!(way.get(table, &lock).await.unwrap(), None);
    way.put(table, &second, if_absent).await.unwrap();

    let missing = way.get(&format!("{table}_missing"), &lock).await.unwrap_err();
    assert_eq!(code(&missing), "ResourceNotFoundException");
}

/// Increments and reads counters side by side. Returns their sum, and the number of increments
/// whose outcome is unknown. No read may fail, and no increment in any other way.
async fn counters(way: &impl Way, table: &str) -> (usize, usize) {
    let writer = async |number| {
        let counter = key(&format!("counter-{number}"), 0);
        let (mut hits, mut unknown) = (0, 0);
        for sent in 1..=INCREMENTS {
            if let Err(error) = way.increment(table, &counter).await {
                assert!(!error.is_safe_to_resend(), "{error}");
                unknown += 1;
            }
            let item = way.get(table, &counter).await.unwrap();
            hits = item.map_or(0, |item| item["hits"]["N"].as_str().unwrap().parse().unwrap());
            assert!((sent - unknown..=sent).contains(&hits), "{hits} hits of {sent}");
        }
        (hits, unknown)
    };
    let tallies = join_all((0..WRITERS).map(writer)).await;
    tallies.iter().fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
}

/// One increment is applied and its reply lost. A later one is held by its node, which then dies.
async fn counters_through_faults(way: &impl Way, table: &str, nodes: &TestCluster) {
    let increments = AtomicUsize::new(0);
    let (condemn, mut condemned) = mpsc::unbounded_channel();
    nodes.on_request(move |request| {
        if request.operation() != "UpdateItem" {
            return None;
        }
        match increments.fetch_add(1, Ordering::SeqCst) {
            10 => Some(Fault::ApplyThenDisconnect),
            40 => condemn.send(request.node()).ok().map(|()| Fault::Stalled),
            _ => None,
        }
    });
    let kill = async { nodes.node(condemned.recv().await.unwrap()).kill().await };
    let ((hits, unknown), ()) = tokio::join!(counters(way, table), kill);
    nodes.clear_hook();
    assert!((2..=1 + WRITERS).contains(&unknown), "{unknown}");
    // Of the unknown ones, the first was applied and the one that was held was not.
    let confirmed = WRITERS * INCREMENTS - unknown;
    assert!((confirmed + 1..confirmed + unknown).contains(&hits), "{hits}");
}

async fn large_items(way: &impl Way, table: &str) {
    let mut random = fastrand::Rng::with_seed(400);
    let mut large = Vec::new();
    for number in 0..3 {
        let text: String = (0..400_000).map(|_| random.alphanumeric()).collect();
        let written = item("large", number, json!({"S": text}));
        way.put(table, &written, None).await.unwrap();
        // Not `assert_eq`, which would print them.
        assert!(way.get(table, &key("large", number)).await.unwrap().unwrap() == written);
        large.push(written);
    }
    assert!(way.query(table, "large", 10).await.concat() == large);
}

async fn batches_and_pages(way: &impl Way, table: &str) {
    let before = way.scan(table, 1000).await.concat().len();
    let row = |number| item("rows", number, json!({"S": format!("row {number}")}));
    let rows: Vec<_> = (0..100).map(row).collect();
    for batch in rows.chunks(25) {
        way.batch_put(table, batch).await;
    }
    let keys: Vec<_> = (60..110).map(|number| key("rows", number)).collect();
    assert_eq!(sorted(way.batch_get(table, &keys).await), sorted(rows[60..].to_vec()));

    let pages = way.query(table, "rows", 15).await;
    assert!(pages.len() >= 7, "{} pages", pages.len());
    assert_eq!(pages.concat(), rows);

    let pages = way.scan(table, 20).await;
    assert!(pages.len() >= 6, "{} pages", pages.len());
    let mut scanned = pages.concat();
    assert_eq!(scanned.len(), before + rows.len());
    scanned.retain(|item| item["pk"]["S"] == "rows");
    assert_eq!(sorted(scanned), sorted(rows));
}
