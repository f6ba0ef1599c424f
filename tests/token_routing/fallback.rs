//! Token routing is only a preference, and costs the cluster little.

use alternator_lb::testing::{DataRequest, Fault, SystemTables};
use futures_util::future::join_all;

use crate::*;

fn is_system_read(request: &DataRequest) -> bool {
    let table = request.json()["TableName"].as_str();
    table.is_some_and(|table| table.starts_with(".scylla"))
}

/// Uses every table until it has been tried several times, and returns the reason given.
async fn give_up(cluster: &TestCluster) -> (Alternator, String) {
    let builder = seeded(cluster).token_aware().table_refresh_interval(MOMENT);
    let (alternator, tap) = (builder.connect().await.unwrap(), Tap::on(cluster));
    let way = Way::Call(alternator.clone());
    eventually(async || {
        hit_rate(cluster, &way, &reads()[..6]).await;
        tap.all("DescribeTable").len() >= 9
            && alternator.token_routing(TABLE) != TokenRouting::Learning
    })
    .await;
    for way in Way::all(&alternator) {
        assert_balanced_as_usual(cluster, &way).await;
    }
    match alternator.token_routing(TABLE) {
        TokenRouting::Unavailable { reason, .. } => (alternator, reason),
        state => panic!("{state:?}"),
    }
}

#[track_caller]
fn assert_warned_once(logs: &Logs, reason: &str) {
    let warnings = logs.warnings_about("placement");
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_mentions(&warnings[0], &[reason, "ordinary"]);
}

#[tokio::test]
async fn a_missing_grant_is_named_once_and_granting_it_is_enough() {
    let (cluster, logs) = (twelve_nodes().start().await.unwrap(), Logs::capture());
    cluster.set_system_tables(SystemTables::Denied);
    let (alternator, reason) = give_up(&cluster).await;
    for table in ["local", "peers", "tablets", "token_ring"] {
        assert_mentions(&reason, &[&format!("GRANT SELECT ON system.{table} TO")]);
    }
    assert_warned_once(&logs, &reason);

    cluster.set_system_tables(SystemTables::Readable);
    let way = Way::Call(alternator);
    eventually(async || hit_rate(&cluster, &way, &reads()).await >= 0.99).await;
}

#[tokio::test]
async fn an_old_server_means_ordinary_balancing() {
    let (cluster, logs) = (twelve_nodes().start().await.unwrap(), Logs::capture());
    cluster.set_system_tables(SystemTables::Missing);
    let (_, reason) = give_up(&cluster).await;
    assert_mentions(&reason, &["system.local", "old"]);
    assert_warned_once(&logs, &reason);
}

#[tokio::test]
async fn an_unknown_format_means_ordinary_balancing() {
    let tablets = |token, replicas| json!({"Items": [{"last_token": token, "replicas": replicas}]});
    for (page, cause) in [
        (tablets(string(0), json!({"L": []})), "`replicas`"),
        (tablets(string("0x10"), string("host:0")), "`last_token`"),
        (json!({"Rows": 7}), "a page"),
    ] {
        // One server plays a whole cluster, apart from the tablets that it garbles.
        let server = RawServer::start(move |request| {
            let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
            let mut described = table(TABLE, "id", "S");
            described["TableId"] = "1".into();
            let reply = match body["TableName"].as_str() {
                Some(".scylla.alternator.system.tablets") => page.clone(),
                _ => json!({"Table": described, "Items": []}),
            };
            RawReply::ok(reply.to_string())
        });
        let (server, logs) = (server.await, Logs::capture());
        let builder = Alternator::builder().seed(server.url()).without_discovery().token_aware();
        let alternator = builder.table_refresh_interval(MOMENT / 10).connect().await.unwrap();
        let is_try = |request: &&RawRequest| {
            String::from_utf8_lossy(&request.body).contains("system.tablets")
        };
        eventually(async || {
            Op::get(&string("ada")).call(&alternator).await.unwrap();
            server.requests().iter().filter(is_try).count() >= 3
        })
        .await;
        let TokenRouting::Unavailable { reason, .. } = alternator.token_routing(TABLE) else {
            panic!("{:?}", alternator.token_routing(TABLE));
        };
        assert_mentions(&reason, &["does not know", cause]);
        assert_warned_once(&logs, &reason);
    }
}

#[tokio::test]
async fn no_request_waits_for_the_map() {
    let cluster = twelve_nodes().start().await.unwrap();
    cluster.on_request(|request| is_system_read(request).then_some(Fault::Stalled));
    let alternator = seeded(&cluster).token_aware().deadline(HOUR).connect().await.unwrap();
    let way = Way::Call(alternator.clone());
    way.run(&reads()[0]).await.unwrap();
    wait_until(|| cluster.counts().system_reads() > 0).await;
    assert_balanced_as_usual(&cluster, &way).await;
    assert_eq!(alternator.token_routing(TABLE), TokenRouting::Learning);
    cluster.clear_hook();
    wait_until(|| alternator.token_routing(TABLE).is_active()).await;
}

#[tokio::test]
async fn clients_that_start_together_read_the_map_once_each_from_many_nodes() {
    const CLIENTS: usize = 20;
    let cluster = twelve_nodes().start().await.unwrap();
    let (first_pages, asked) = std::sync::mpsc::channel();
    cluster.on_request(move |request| {
        if request.json()["TableName"] == ".scylla.alternator.system.local" {
            first_pages.send(request.node()).unwrap();
        }
        None
    });
    let clients = (0..CLIENTS).map(|_| seeded(&cluster).token_aware().connect());
    let clients = Vec::from_iter(join_all(clients).await.into_iter().map(Result::unwrap));
    join_all(clients.iter().map(|client| learn(client, &[TABLE]))).await;

    let nodes: std::collections::HashSet<_> = asked.try_iter().collect();
    assert_eq!(cluster.counts().system_reads(), 3 * CLIENTS as u64);
    assert!(nodes.len() >= 4, "{nodes:?}");
}
