//! Everything that a typed table does, for any store. `tests/interop` runs it too.

use std::collections::BTreeSet;

use alternator_lb::table::{Binary, Cursor, Number, Set, Table};
use alternator_lb::{Alternator, ErrorKind};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Order {
    user: String,
    number: u32,
    shop: String,
    price: Option<Number>,
    tags: Option<Set<BTreeSet<String>>>,
    photo: Option<Binary>,
}

fn order(user: &str, number: u32) -> Order {
    Order {
        user: user.to_owned(),
        number,
        shop: format!("shop-{}", number % 3),
        ..Order::default()
    }
}

fn key(user: &str, number: u32) -> Value {
    json!({"user": user, "number": number})
}

fn numbers(orders: &[Order]) -> Vec<u32> {
    orders.iter().map(|order| order.number).collect()
}

pub async fn run(cluster: &Alternator) {
    let name = json!({"TableName": format!("orders_{:x}", fastrand::u64(..))});
    let attribute = |name, kind| json!({"AttributeName": name, "AttributeType": kind});
    let part = |name, role| json!({"AttributeName": name, "KeyType": role});
    let definition = json!({
        "TableName": name["TableName"], "BillingMode": "PAY_PER_REQUEST",
        "AttributeDefinitions": [attribute("user", "S"), attribute("number", "N"), attribute("shop", "S")],
        "KeySchema": [part("user", "HASH"), part("number", "RANGE")],
        "GlobalSecondaryIndexes": [{"IndexName": "by_shop", "KeySchema": [part("shop", "HASH")], "Projection": {"ProjectionType": "ALL"}}],
    });
    cluster.call::<()>("CreateTable", &definition).await.unwrap();
    while cluster.call::<Value>("DescribeTable", &name).await.unwrap()["Table"]["TableStatus"]
        != "ACTIVE"
    {}
    let orders = cluster.table(name["TableName"].as_str().unwrap());
    single_items(&orders).await;
    batches(&orders).await;
    queries(&orders).await;
    scans(&orders).await;
    cluster.call::<()>("DeleteTable", &name).await.unwrap();
}

async fn single_items(orders: &Table<Order>) {
    let user = "\") OR attribute_exists(#user 🦀";
    let first = Order {
        price: Some("12345678901234567890.123456789012345678".parse().unwrap()),
        tags: Some(Set(["new".to_owned(), "sale".to_owned()].into())),
        photo: Some(Binary(vec![0, 255, 254])),
        ..order(user, 1)
    };
    let insert = || orders.put(&first).condition("attribute_not_exists(#user)").return_old();
    assert_eq!(insert().await.unwrap(), None);
    assert_eq!(insert().await.unwrap_err().kind(), ErrorKind::ConditionFailed);
    assert_eq!(orders.get(key(user, 1)).consistent().await.unwrap().as_ref(), Some(&first));

    let update =
        orders.update(key(user, 1), "SET #which = :shop DELETE #tags :old").name("#which", "shop");
    let update = update.condition("#user = :user").value(":user", user).value(":shop", "other");
    let updated = update.value(":old", Set(["new"])).return_new().await.unwrap().unwrap();
    let tags = Some(Set(["sale".to_owned()].into()));
    assert_eq!(updated, Order { shop: "other".to_owned(), tags, ..first });

    let projected = orders.get(key(user, 1)).projection("#user, #number, #shop").await.unwrap();
    assert_eq!(projected.unwrap().photo, None);
    assert_eq!(orders.delete(key(user, 1)).return_old().await.unwrap(), Some(updated));
    assert_eq!(orders.delete(key(user, 1)).return_old().await.unwrap(), None);
    assert_eq!(orders.get(key(user, 1)).await.unwrap(), None);
}

/// Leaves ada with the orders 0 to 119, and bob with 0 to 29.
async fn batches(orders: &Table<Order>) {
    let puts = (0..130).map(|it| order("ada", it)).chain((0..30).map(|it| order("bob", it)));
    let results = orders.batch_write().put(puts).delete((120..130).map(|it| key("ada", it))).await;
    assert_eq!(results.into_iter().map(Result::unwrap).count(), 170);

    let wanted = || (0..130).rev().chain([7, 7]);
    let found = orders.batch_get(wanted().map(|it| key("ada", it))).consistent().await;
    assert!(
        found
            .into_iter()
            .map(Result::unwrap)
            .eq(wanted().map(|it| (it < 120).then(|| order("ada", it))))
    );
}

async fn queries(orders: &Table<Order>) {
    let query = || {
        orders
            .query("#user = :user AND #number >= :first")
            .value(":user", "ada")
            .value(":first", 20)
            .page_size(7)
    };
    assert!(numbers(&query().await.unwrap()).into_iter().eq(20..120));
    let rare = query().filter("#shop = :shop").value(":shop", "shop-0").page_size(1).descending();
    assert!(numbers(&rare.await.unwrap()).into_iter().eq((21..120).step_by(3).rev()));
    let in_shop =
        orders.query("#shop = :shop").index("by_shop").value(":shop", "shop-1").page_size(9);
    assert_eq!(in_shop.await.unwrap().len(), 50);

    let mut items = query().stream();
    assert!(numbers(&items.next_page().await.unwrap().unwrap()).into_iter().eq(20..27));
    assert_eq!(items.next().await.unwrap().unwrap().number, 27);
    let cursor: Cursor = items.cursor().to_string().parse().unwrap();
    assert!(numbers(&query().resume(cursor).await.unwrap()).into_iter().eq(27..120));
}

async fn scans(orders: &Table<Order>) {
    let scan = || orders.scan().segments(4).page_size(11);
    let mut items = scan().stream();
    let mut seen = items.next_page().await.unwrap().unwrap();
    let mut rest = scan().resume(items.cursor()).stream();
    while let Some(order) = rest.next().await {
        seen.push(order.unwrap());
    }
    let distinct: BTreeSet<_> = seen.iter().map(|order| (&order.user, order.number)).collect();
    assert_eq!((seen.len(), distinct.len(), rest.cursor().is_finished()), (150, 150, true));
    assert_eq!(
        orders.scan().resume(items.cursor()).await.unwrap_err().kind(),
        ErrorKind::InvalidRequest
    );
}
