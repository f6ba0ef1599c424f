use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use super::*;
use crate::alternator::routing::mock_source::{MockSource, description, page, two_nodes};
use crate::alternator::routing::tables::MAX_TABLES;
use crate::alternator::routing::{Affinity, Router, RoutingSettings, TokenRouting};
use crate::alternator::wire::Operation;

const SECOND: Duration = Duration::from_secs(1);

fn start(settings: RoutingSettings) -> (Router, Arc<MockSource>) {
    start_seeded(settings, 6)
}

fn start_seeded(settings: RoutingSettings, seed: u64) -> (Router, Arc<MockSource>) {
    let source = MockSource::new(|table, _| two_nodes(table));
    let (router, learning) = Router::new(settings, Arc::clone(&source), Random::seeded(seed));
    tokio::spawn(learning());
    (router, source)
}

fn affinity() -> RoutingSettings {
    RoutingSettings { affinity: Affinity::AnyWrite, ..RoutingSettings::default() }
}

fn tokens() -> RoutingSettings {
    RoutingSettings { token_aware: true, ..RoutingSettings::default() }
}

fn is_routed(router: &Router, table: &str, key: &str) -> bool {
    let body = json!({"TableName": table, "Item": {key: {"S": "k"}}});
    router.route(Operation::PutItem, body.to_string().as_bytes()).is_some()
}

/// Writes to table `t` ten times a second, and says whether the last write had a route.
async fn write_for(router: &Router, key: &str, period: Duration) -> bool {
    for _ in 0..period.as_millis() / 100 {
        is_routed(router, "t", key);
        sleep(SECOND / 10).await;
    }
    is_routed(router, "t", key)
}

fn reason(router: &Router) -> String {
    match router.token_routing("t") {
        TokenRouting::Unavailable { reason } => reason,
        other => panic!("{other:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn many_requests_cause_one_describe_and_none_waits_for_it() {
    let (router, source) = start(affinity());
    assert!((0..100).all(|_| !is_routed(&router, "t", "id")));
    assert!(write_for(&router, "id", 30 * SECOND).await);
    assert_eq!(source.calls.lock().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_preset_key_needs_no_describe() {
    let (router, source) =
        start(RoutingSettings { preset_keys: [("t".into(), "pk".into())].into(), ..affinity() });
    assert!(is_routed(&router, "t", "pk"));
    sleep(2 * IDLE_EXPIRY).await;
    assert!(write_for(&router, "pk", SECOND).await);
    assert_eq!(source.calls.lock().len(), 0);
}

#[tokio::test(start_paused = true)]
async fn failed_describes_back_off_until_this_client_creates_the_table() {
    let (router, source) = start(affinity());
    source.set_answer(|_, _| Err("ResourceNotFoundException"));
    assert!(!write_for(&router, "id", 60 * SECOND).await);
    assert!((8..=10).contains(&source.calls_to("t")), "{}", source.calls_to("t"));

    source.set_answer(|table, _| two_nodes(table));
    router.note_table_change(br#"{"TableName": "t"}"#);
    assert!(write_for(&router, "id", SECOND / 5).await);
}

#[tokio::test(start_paused = true)]
async fn a_table_recreated_with_another_key_is_learnt_again() {
    let (router, source) = start(affinity());
    assert!(write_for(&router, "id", SECOND).await);
    source.set_answer(|_, _| Ok(description("2", "other")));
    assert!(write_for(&router, "other", SECOND).await);
}

#[tokio::test(start_paused = true)]
async fn requests_without_their_key_cause_few_describes_and_no_new_map() {
    let (router, source) = start(tokens());
    write_for(&router, "misspelt", 30 * SECOND).await;
    assert!((2..=12).contains(&source.calls_to("t")), "{}", source.calls_to("t"));
    assert_eq!(source.calls_to("tablets"), 1);
}

#[tokio::test(start_paused = true)]
async fn the_number_of_tables_is_bounded_and_idle_ones_make_room() {
    let (router, source) = start(affinity());
    assert!((0..MAX_TABLES + 10).all(|n| !is_routed(&router, &format!("t{n}"), "id")));
    assert!(!write_for(&router, "id", SECOND).await);
    sleep(2 * IDLE_EXPIRY).await;
    assert_eq!(source.calls.lock().len(), MAX_TABLES);
    assert!(write_for(&router, "id", SECOND).await);
}

#[tokio::test(start_paused = true)]
async fn the_map_is_read_again_on_a_timer_and_when_members_change() {
    let (router, source) = start(tokens());
    assert_eq!(router.token_routing("t"), TokenRouting::Learning);
    assert!(write_for(&router, "id", 2 * SECOND).await);
    assert_eq!(router.token_routing("t"), TokenRouting::Active { ranges: 2 });
    source.members.send_modify(|_| {});
    write_for(&router, "id", 2 * SECOND).await;
    assert_eq!(source.calls_to("tablets"), 2);
    write_for(&router, "id", 62 * SECOND).await;
    assert_eq!(source.calls_to("tablets"), 3);
}

#[tokio::test(start_paused = true)]
async fn clients_that_start_together_read_the_map_at_different_times() {
    let clients: Vec<_> = (0..100).map(|seed| start_seeded(tokens(), seed)).collect();
    assert!(clients.iter().all(|(router, _)| !is_routed(router, "t", "id")));
    sleep(STAGGER / 2).await;
    let early: usize = clients.iter().map(|(_, source)| source.calls_to("tablets")).sum();
    assert!((25..=75).contains(&early), "{early}");
}

#[tokio::test(start_paused = true)]
async fn a_map_outlasts_a_passing_failure_but_not_a_long_one() {
    let (router, source) = start(tokens());
    write_for(&router, "id", 2 * SECOND).await;
    source.set_answer(|_, _| Err("InternalServerError"));
    assert!(write_for(&router, "id", 90 * SECOND).await);
    assert!(!write_for(&router, "id", 100 * SECOND).await);
    assert!(reason(&router).contains("InternalServerError"));
}

#[tokio::test(start_paused = true)]
async fn a_missing_grant_is_readable_and_routing_begins_once_it_is_given() {
    let (router, source) = start(tokens());
    source.set_answer(
        |table, _| {
            if table == "t" { two_nodes(table) } else { Err("AccessDeniedException") }
        },
    );
    assert!(!write_for(&router, "id", 5 * SECOND).await);
    assert!(reason(&router).contains("GRANT SELECT ON system.tablets"));
    source.set_answer(|table, _| two_nodes(table));
    assert!(write_for(&router, "id", 10 * SECOND).await);
}

#[tokio::test(start_paused = true)]
async fn a_map_of_other_addresses_is_not_used() {
    let (router, source) = start(tokens());
    let elsewhere = page(["host_id", "rpc_address"], &[["a", "127.7.7.7"]]);
    source.set_answer(move |table, _| {
        if matches!(table, "local" | "peers") { Ok(elsewhere.clone()) } else { two_nodes(table) }
    });
    assert!(!write_for(&router, "id", 2 * SECOND).await);
    assert!(reason(&router).contains("address of a discovered node"));
}

#[tokio::test(start_paused = true)]
async fn a_table_whose_name_is_too_long_is_not_followed() {
    let (router, _source) = start(affinity());
    let routed = || [255, 256].map(|length| is_routed(&router, &"t".repeat(length), "id"));
    routed();
    sleep(SECOND).await;
    assert_eq!(routed(), [true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_map_is_kept_when_nodes_list_the_indexes_in_different_orders() {
    let (router, source) = start(tokens());
    let is_reversed = AtomicBool::new(false);
    source.set_answer(move |table, _| {
        let mut reply = two_nodes(table)?;
        if table == "t" {
            let key = reply["Table"]["KeySchema"].clone();
            let names = if is_reversed.fetch_not(Relaxed) { ["b", "a"] } else { ["a", "b"] };
            let indexes = json!(names.map(|name| json!({"IndexName": name, "KeySchema": key})));
            reply["Table"]["GlobalSecondaryIndexes"] = indexes.clone();
            reply["Table"]["LocalSecondaryIndexes"] = indexes;
        }
        Ok(reply)
    });
    write_for(&router, "id", 2 * SECOND).await;
    for _ in 0..3000 {
        assert!(write_for(&router, "id", SECOND / 10).await);
    }
    assert!(source.calls_to("t") >= 5);
}

#[tokio::test]
async fn the_maps_of_all_tables_share_one_limit() {
    let source = MockSource::new(|table, _| two_nodes(table));
    let schema = Schema::describe(&source, "t").await.unwrap();
    let small = async || MapReader::default().read(&source, "t", &schema, SECOND).await.unwrap();
    // One small map, counted as that of very many indexes, stands in for large ones.
    let index = small().await.table;
    let of_mebibytes = async |size: usize| Maps {
        global_indexes: vec![Some(Arc::clone(&index)); (size << 20) / index.bytes()],
        ..small().await
    };
    let tables = Tables::new([("other".into(), "id".into())].into());
    tables.all()[0].metadata.store(Some(metadata(&schema, Some(of_mebibytes(60).await))));
    let learner =
        Learner::new(Arc::clone(&source), Arc::new(tables), true, SECOND, Random::seeded(6));

    assert!(learner.check(&Table::default(), &of_mebibytes(3).await).is_ok());
    let error = learner.check(&Table::default(), &of_mebibytes(5).await).unwrap_err();
    assert!(error.to_string().contains("64 MiB"), "{error}");
}
