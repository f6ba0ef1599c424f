use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;
use serde_json::json;

use super::hosts::MAX_HOSTS;
use super::*;
use crate::alternator::fixtures::seeded;
use crate::alternator::routing::mock_source::{Answer, MockSource, page, two_nodes};
use crate::alternator::routing::schema::{GlobalIndex, Schema};
use crate::alternator::routing::source::LearnError;
use crate::alternator::routing::tokens::map::MAX_RANGE_REPLICAS;
use crate::alternator::routing::tokens::{Address, TokenMap};
use crate::endpoint::Endpoint;

const RING: [&str; 3] = ["table_name", "end_token", "endpoint"];
const LAST_TOKEN: &str = "9223372036854775807";
const HOUR: Duration = Duration::from_secs(3600);

fn read(source: &Arc<MockSource>) -> Result<Maps, LearnError> {
    let index = GlobalIndex { name: "i".into(), key: "k".into() };
    let schema = Schema {
        id: Some("own".into()),
        global_indexes: vec![index],
        local_indexes: vec!["l".into()],
        ..Schema::default()
    };
    MapReader::default().read(source, "t", &schema, HOUR).now_or_never().unwrap()
}

/// Reads a cluster of two nodes in which one system table answers differently.
fn read_with(changed: &'static str, answer: Answer) -> Result<Maps, LearnError> {
    read(&MockSource::new(
        move |table, _| {
            if table == changed { answer.clone() } else { two_nodes(table) }
        },
    ))
}

/// A token's replicas, as the last numbers of their addresses.
fn replicas(map: &TokenMap, token: i64) -> Vec<u8> {
    let holds = |last: &u8| {
        map.replicas(token).any(|it| Some(it) == Address::parse(&format!("127.0.0.{last}")))
    };
    (1..=2).filter(holds).collect()
}

#[test]
fn tablets_are_read_page_by_page_from_one_node() {
    let position = json!({"last_token": {"S": "0"}, ":scylla:paging:weight": {"N": "1"}});
    let source = MockSource::new(move |table, request| match table {
        "tablets" if request["ExclusiveStartKey"] == position => {
            Ok(page(["last_token", "replicas"], &[[LAST_TOKEN, "newcomer:1, b:0"]]))
        }
        "tablets" => {
            let mut first = page(["last_token", "replicas"], &[["0", "b:12, a:0"]]);
            first["Items"][0]["flag"] = json!({"BOOL": "true"});
            first["LastEvaluatedKey"] = position.clone();
            // The server gives a JSON number here, and accepts only a string.
            first["LastEvaluatedKey"][":scylla:paging:weight"]["N"] = 1.into();
            Ok(first)
        }
        _ => two_nodes(table),
    });
    let maps = read(&source).unwrap();
    assert_eq!([0, 1].map(|token| replicas(&maps.table, token)), [vec![1, 2], vec![2]]);
    assert!(source.calls.lock().iter().skip(1).all(|(_, pinned)| *pinned));
}

#[test]
fn a_colocated_table_has_the_tablets_of_its_base() {
    let source = MockSource::new(|table, request| match table {
        "tablets" if request["ExpressionAttributeValues"][":table_id"]["S"] == "own" => {
            Ok(page(["base_table"], &[["base"]]))
        }
        _ => two_nodes(table),
    });
    assert_eq!(read(&source).unwrap().table.ranges(), 2);
}

#[test]
fn a_global_index_has_its_own_tablets() {
    let maps = read_with(
        "token_ring",
        Ok(page(RING, &[["t:i", "5", "127.9.0.2"], ["t", "5", "127.9.0.1"]])),
    )
    .unwrap();
    assert_eq!(replicas(&maps.table, -5), [1]);
    assert_eq!(replicas(maps.global_indexes[0].as_ref().unwrap(), -5), [2]);
}

#[test]
fn vnodes_are_read_when_there_are_no_tablets() {
    for tablets in [Ok(page([], &[])), Err("ResourceNotFoundException")] {
        let source = MockSource::new(move |table, _| match table {
            "tablets" => tablets.clone(),
            "token_ring" => {
                Ok(page(RING, &[["<ALL>", "100", "127.9.0.2"], ["<ALL>", "20", "127.9.0.1"]]))
            }
            _ => two_nodes(table),
        });
        let maps = read(&source).unwrap();
        assert_eq!([20, 21, 101].map(|token| replicas(&maps.table, token)), [[1], [2], [1]]);
        assert!(Arc::ptr_eq(maps.global_indexes[0].as_ref().unwrap(), &maps.table));
    }
}

#[test]
fn a_map_whose_later_page_is_refused_is_not_used() {
    for code in ["ValidationException", "ResourceNotFoundException"] {
        let source = MockSource::new(move |table, request| match table {
            "tablets" if request.get("ExclusiveStartKey").is_some() => Err(code),
            "tablets" => {
                let mut first = page(["last_token", "replicas"], &[["0", "a:0"]]);
                first["LastEvaluatedKey"] = json!({"last_token": {"S": "0"}});
                Ok(first)
            }
            _ => two_nodes(table),
        });
        assert!(matches!(read(&source), Err(LearnError::Failed(_))));
    }
}

#[test]
fn a_local_index_shares_the_tables_map_only_where_the_server_places_it_so() {
    let read = |node| read_with("token_ring", Ok(page(RING, &[["t!:l", "-1", node]]))).unwrap();
    let (shared, own) = (read("127.9.0.1"), read("127.9.0.2"));
    assert!(Arc::ptr_eq(shared.local_indexes[0].as_ref().unwrap(), &shared.table));
    assert_eq!(replicas(own.local_indexes[0].as_ref().unwrap(), -5), [2]);
}

#[tokio::test(start_paused = true)]
async fn a_vnode_ring_is_shared_and_read_again_only_after_a_change() {
    let whole_reads = Arc::new(AtomicUsize::new(0));
    let answers = |peer: &'static str, replica: &'static str| {
        let whole_reads = Arc::clone(&whole_reads);
        move |table: &str, request: &serde_json::Value| match table {
            "peers" => {
                Ok(page(["host_id", "rpc_address", "peer"], &[[peer, "127.0.0.2", "127.9.0.2"]]))
            }
            "token_ring" => {
                whole_reads.fetch_add(request.get("Limit").is_none().into(), Relaxed);
                Ok(page(RING, &[["<ALL>", "100", "127.9.0.2"], ["<ALL>", "20", replica]]))
            }
            _ => two_nodes(table),
        }
    };
    let (source, reader) = (MockSource::new(answers("b", "127.9.0.1")), MapReader::default());
    let mut held = Vec::new();
    let mut is_read_whole = async |table| {
        held.push(reader.read(&source, table, &Schema::default(), HOUR).await.unwrap());
        whole_reads.swap(0, Relaxed) > 0
    };
    let set_members = |list| source.members.send_replace(Endpoint::parse_list(list).unwrap());

    assert!(is_read_whole("t").await);
    assert!(!is_read_whole("t").await && !is_read_whole("other").await);
    for restart in ["127.0.0.1", "127.0.0.1,127.0.0.2"] {
        set_members(restart);
        assert!(!is_read_whole("t").await);
    }
    source.set_answer(answers("replacement", "127.9.0.1"));
    assert!(is_read_whole("t").await);
    source.set_answer(answers("replacement", "127.9.0.2"));
    assert!(is_read_whole("other replication").await);
    set_members("127.0.0.1,127.0.0.2,127.0.0.3");
    assert!(is_read_whole("t").await && !is_read_whole("t").await);
    tokio::time::sleep(HOUR).await;
    assert!(is_read_whole("t").await);
}

#[test]
fn each_obstacle_is_named() {
    let tablet = |token, replicas| Ok(page(["last_token", "replicas"], &[[token, replicas]]));
    let crowd = page(["host_id", "rpc_address"], &vec![["b", "127.0.0.2"]; MAX_HOSTS]);
    for (table, answer, expected) in [
        ("peers", Err("AccessDeniedException"), "GRANT SELECT ON system.peers"),
        ("local", Err("ResourceNotFoundException"), "does not offer `system.local`"),
        ("tablets", tablet("maximum token", "a:0"), "`last_token`"),
        ("tablets", tablet("1", "a:0"), "end before the last token"),
        ("tablets", tablet("1", "[(a, 0)]"), "`replicas`"),
        ("tablets", Ok(json!({"Items": 7})), "a page of a system table"),
        ("tablets", Ok(page([], &[])), "no system table has ranges"),
        ("tablets", Ok(json!({"Items": [], "LastEvaluatedKey": {}})), "10,000 pages"),
        ("tablets", tablet("1", &vec!["a:0"; MAX_RANGE_REPLICAS + 1].join(",")), "1,048,576"),
        ("peers", Ok(crowd), "10,000 nodes"),
    ] {
        let error = read_with(table, answer).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_text_in_a_row_gives_an_error_or_a_map_no_larger_than_the_rows(
        rows in prop::collection::vec(
            ("9223372036854775807|-?[0-9]{1,19}|.{0,4}", "([ab]:[0-9], ?){0,3}[ab]:0|[ab:, é]{0,8}"),
            1..4,
        ),
        token: i64,
    ) {
        let cells: Vec<_> = rows.iter().map(|(token, replicas)| [&**token, &**replicas]).collect();
        match read_with("tablets", Ok(page(["last_token", "replicas"], &cells))) {
            Ok(maps) => {
                prop_assert!(maps.table.ranges() <= rows.len());
                prop_assert!(maps.table.replicas(token).count() <= 2);
            }
            Err(error) => prop_assert!(matches!(error, LearnError::Format(_))),
        }
    }
}

#[test]
fn memory_is_in_proportion_to_the_rows_however_they_are_divided() {
    for (rows, replicas) in [(200_000, 1), (1, 200_000)] {
        let tokens = Vec::from_iter((0..rows).map(|n| (i64::MAX - n as i64).to_string()));
        let replicas = vec!["a:0"; replicas].join(",");
        let cells = Vec::from_iter(tokens.iter().map(|token| [&**token, &*replicas]));
        let tablets = page(["last_token", "replicas"], &cells);
        let bytes = tablets.to_string().len() as u64;
        let heap = allocation_counter::measure(|| {
            assert_eq!(read_with("tablets", Ok(tablets)).unwrap().table.ranges(), rows);
        });
        // The mock's own copy of the page counts too.
        assert!(heap.bytes_total < 100 * bytes, "{} for {bytes}", heap.bytes_total);
    }
}
