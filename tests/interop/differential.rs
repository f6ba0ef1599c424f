//! The same seeded operations on dynalite and on each of the test cluster's stores.

use alternator_lb::Alternator;
use alternator_lb::testing::TestCluster;
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{any_key, cluster_over};

const OPERATIONS: usize = 2_000;
const CONDITIONS: [&str; 9] = [
    "attribute_exists(n)",
    "attribute_not_exists(t)",
    "n = :n",
    "n <> :n",
    ":n < n AND t >= :t",
    "begins_with(t, :t)",
    "NOT n > :n OR contains(t, :t)",
    "size(t) > :n",
    "n IN (:n) AND attribute_exists(tags)",
];
const UPDATES: [&str; 6] = [
    "SET t = :t",
    "ADD n :n",
    "SET n = if_not_exists(n, :n) + :n REMOVE t",
    "ADD tags :tags",
    "DELETE tags :tags",
    "SET tags = :tags, t = :t ADD n :n",
];
const RANGES: [&str; 4] =
    ["p = :p", "p = :p AND s > :n", "p = :p AND s <= :n", "p = :p AND s BETWEEN :n AND :top"];

fn value(placeholder: &str, rng: &mut Rng) -> Value {
    match placeholder {
        ":p" => json!({"S": rng.choice(["a", "b"])}),
        ":n" => json!({"N": rng.choice(["-2", "0", "1", "1.0", "1.50", "2", "10"])}),
        ":top" => json!({"N": "10"}),
        ":t" => json!({"S": rng.choice(["x", "xy", "y", "é"])}),
        _ => json!({"SS": rng.choice([&["a"][..], &["b", "a"], &["c"]])}),
    }
}

fn draw(table: &str, rng: &mut Rng) -> (&'static str, Value) {
    let mut key = || json!({"p": value(":p", rng), "s": value(":n", rng)});
    let (key, other_key) = (key(), key());
    let mut item = key.clone();
    (item["n"], item["t"]) = (value(":n", rng), value(":t", rng));
    let (operation, mut request) = match rng.u8(..8) {
        0 => ("PutItem", json!({"Item": item, "ReturnValues": "ALL_OLD"})),
        1 => ("DeleteItem", json!({"Key": key, "ReturnValues": "ALL_OLD"})),
        2 | 3 => (
            "UpdateItem",
            json!({"Key": key, "UpdateExpression": rng.choice(UPDATES), "ReturnValues": "ALL_NEW"}),
        ),
        4 => return ("GetItem", json!({"TableName": table, "Key": key, "ConsistentRead": true})),
        5 => {
            let writes = [
                json!({"PutRequest": {"Item": item}}),
                json!({"DeleteRequest": {"Key": other_key}}),
            ];
            return ("BatchWriteItem", json!({"RequestItems": {table: writes}}));
        }
        _ => (
            "Query",
            json!({"KeyConditionExpression": rng.choice(RANGES), "ScanIndexForward": rng.bool(), "Limit": rng.u8(1..5)}),
        ),
    };
    if rng.bool() {
        request[if operation == "Query" { "FilterExpression" } else { "ConditionExpression" }] =
            json!(rng.choice(CONDITIONS));
    }
    let text = request.to_string().replace(":top", ":TOP").replace(":tags", ":TAGS");
    for (mark, placeholder) in
        [(":p", ":p"), (":n", ":n"), (":t", ":t"), (":TOP", ":top"), (":TAGS", ":tags")]
    {
        if text.contains(mark) {
            request["ExpressionAttributeValues"][placeholder] = value(placeholder, rng);
        }
    }
    request["TableName"] = json!(table);
    (operation, request)
}

/// Sets have no order, and a store may spell a number as it was given.
fn normalize(value: &mut Value) {
    for (name, inner) in value.as_object_mut().into_iter().flatten() {
        match (name.as_str(), inner) {
            ("N", number) => *number = json!(number.as_str().unwrap().parse::<f64>().unwrap()),
            ("SS", Value::Array(set)) => set.sort_by_key(Value::to_string),
            (_, Value::Array(list)) => list.iter_mut().for_each(normalize),
            (_, inner) => normalize(inner),
        }
    }
}

/// The reply, or the error's name. `None` if the store says that it lacks the feature.
async fn answer(cluster: &Alternator, operation: &str, request: &Value) -> Option<Value> {
    match cluster.call(operation, request).await {
        Ok(mut reply) => {
            normalize(&mut reply);
            Some(reply)
        }
        Err(error) if error.to_string().contains("the test cluster does not support") => None,
        Err(error) => Some(json!(error.service_error().unwrap().code())),
    }
}

#[tokio::test]
#[ignore = "needs dynalite: run tests/interop/run"]
async fn dynalite_gives_the_same_answers_as_both_stores() {
    for (table, builder, least) in [
        ("full", TestCluster::builder().full_store(), OPERATIONS),
        ("small", TestCluster::builder(), OPERATIONS / 2),
    ] {
        let nodes = [builder.nodes(2).start().await.unwrap(), cluster_over("DYNALITE_URL").await];
        let [ours, theirs] = nodes.each_ref().map(|it| {
            Alternator::builder().seed(it.seed()).credentials(any_key()).connect_lazy().unwrap()
        });
        let definition = json!({
            "TableName": table, "BillingMode": "PAY_PER_REQUEST",
            "KeySchema": [{"AttributeName": "p", "KeyType": "HASH"}, {"AttributeName": "s", "KeyType": "RANGE"}],
            "AttributeDefinitions": [{"AttributeName": "p", "AttributeType": "S"}, {"AttributeName": "s", "AttributeType": "N"}],
        });
        for cluster in [&ours, &theirs] {
            cluster.call::<()>("CreateTable", &definition).await.unwrap();
            let described = async || {
                cluster.call::<Value>("DescribeTable", &json!({"TableName": table})).await.unwrap()
            };
            while described().await["Table"]["TableStatus"] != "ACTIVE" {}
        }
        let (mut rng, mut compared) = (Rng::with_seed(1), 0);
        for _ in 0..OPERATIONS {
            let (operation, request) = draw(table, &mut rng);
            if let Some(found) = answer(&ours, operation, &request).await {
                assert_eq!(
                    Some(found),
                    answer(&theirs, operation, &request).await,
                    "{table}: {operation} {request}"
                );
                compared += 1;
            }
        }
        assert!(compared >= least, "{table}: {compared}");
    }
}
