//! A tonic client on a real etcd cluster, through `Channel` and through tonic's own balancer.

mod api;
mod cluster;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use alternator_lb::{Channel, NodeState};
use futures_util::stream::{self, StreamExt};
use tokio::time::{interval, sleep, timeout};
use tonic::Status;

use self::api::{Etcd, RANGE, TIMEOUT, WATCH};
use self::cluster::Cluster;

const SECOND: Duration = Duration::from_secs(1);
/// A fault outlasts a call's timeout, so a read that waits on the faulty member fails.
const FAULT_SECONDS: u32 = TIMEOUT.as_secs() as u32 + 2;
const RECOVERY_SECONDS: u32 = 4;

async fn start() -> (Cluster, Etcd<Channel>) {
    let cluster = Cluster::start().await;
    let connect = async || {
        let nodes = cluster.urls().map(|url| url.parse().unwrap()).collect::<Vec<_>>();
        Etcd(Channel::builder(nodes).reads([RANGE]).long_running([WATCH]).connect().await.unwrap())
    };
    for url in cluster.urls() {
        let member = Etcd(Channel::builder(vec![url.parse().unwrap()]).connect().await.unwrap());
        let ready = async {
            while member.put("ready").await.is_err() {
                sleep(SECOND / 10).await
            }
        };
        timeout(60 * SECOND, ready).await.unwrap();
    }
    let client = connect().await;
    (cluster, client)
}

/// Makes 50 calls a second while the fault lasts and the cluster recovers, three times over.
async fn paced<T>(
    call: impl AsyncFn(u32) -> Result<T, Status>,
) -> Vec<(u32, Result<T, Status>, Duration)> {
    let mut pace = interval(SECOND / 50);
    let ticks = stream::poll_fn(move |context| pace.poll_tick(context).map(Some));
    let timed = async |number| {
        let start = Instant::now();
        (number, call(number).await, start.elapsed())
    };
    ticks
        .zip(stream::iter(0..3 * (FAULT_SECONDS + RECOVERY_SECONDS) * 50))
        .map(|(_, number)| timed(number))
        .buffer_unordered(10_000)
        .collect()
        .await
}

fn summary<T>(results: &[(u32, Result<T, Status>, Duration)]) -> String {
    let failed = results.iter().filter(|(_, result, _)| result.is_err()).count();
    let slowest = results.iter().map(|(.., time)| *time).max().unwrap();
    format!("{failed} of {} failed, slowest {slowest:.1?}", results.len())
}

async fn strike_each_member(cluster: &mut Cluster, fault: &str) {
    for member in 0..3 {
        match fault {
            "killed" => cluster.signal(member, "KILL"),
            "frozen" => cluster.signal(member, "STOP"),
            _ => cluster.cut_off(Some(member)),
        }
        sleep(FAULT_SECONDS * SECOND).await;
        match fault {
            "killed" => cluster.launch(member),
            "frozen" => cluster.signal(member, "CONT"),
            _ => cluster.cut_off(None),
        }
        sleep(RECOVERY_SECONDS * SECOND).await;
    }
}

#[tokio::test]
#[ignore = "needs etcd: run tests/interop/run"]
async fn no_read_fails_and_no_put_is_applied_twice() {
    let (mut cluster, ours) = start().await;
    let endpoints = cluster.urls().map(|url| url.parse::<tonic::transport::Endpoint>().unwrap());
    let tonics = Etcd(tonic::transport::Channel::balance_list(endpoints));
    let mut failed_reads = Vec::new();
    for fault in ["killed", "frozen", "cut off"] {
        let key = |client: &str, number| format!("{fault}/{client}/{number}");
        let (reads, puts, tonics_reads, tonics_puts, ()) = tokio::join!(
            paced(async |_| ours.range("ready", "").await),
            paced(async |number| ours.put(&key("ours", number)).await),
            paced(async |_| tonics.range("ready", "").await),
            paced(async |number| tonics.put(&key("tonic", number)).await),
            strike_each_member(&mut cluster, fault),
        );
        println!("{fault}, Channel: reads {}; puts {}", summary(&reads), summary(&puts));
        println!(
            "{fault}, balance_list: reads {}; puts {}",
            summary(&tonics_reads),
            summary(&tonics_puts)
        );
        failed_reads.extend(reads.into_iter().filter_map(|(_, result, _)| result.err()));

        let stored =
            ours.range(&format!("{fault}/ours/"), &format!("{fault}/ours0")).await.unwrap();
        let versions: HashMap<_, _> = stored.into_iter().map(|it| (it.key, it.version)).collect();
        assert!(versions.values().all(|&version| version == 1));
        assert!(
            puts.iter().all(|(number, result, _)| result.is_err()
                || versions.contains_key(&key("ours", *number)))
        );
    }
    assert!(failed_reads.is_empty(), "{:?}", &failed_reads[..failed_reads.len().min(3)]);
}

#[tokio::test]
#[ignore = "needs etcd: run tests/interop/run"]
async fn a_quiet_watch_stays_open_and_ejects_nobody() {
    let (_cluster, client) = start().await;
    let mut watch = client.watch("watched").await;
    assert!(watch.message().await.unwrap().unwrap().events.is_empty());
    for _ in 0..300 {
        assert!(timeout(SECOND / 10, watch.message()).await.is_err());
        client.range("ready", "").await.unwrap();
        assert!(
            client.0.stats().nodes.iter().all(|node| node.state == NodeState::Healthy),
            "{}",
            client.0.stats()
        );
    }
    client.put("watched").await.unwrap();
    assert_eq!(watch.message().await.unwrap().unwrap().events.len(), 1);
}
