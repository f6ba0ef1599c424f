//! The workload against the cluster at `ALTERNATOR_SEED`, in tables of its own.

use std::collections::HashSet;
use std::time::Duration;

use alternator_lb::{Affinity, Alternator, AlternatorBuilder, Credentials, TokenRouting};
use serde_json::json;

use crate::ways::{Native, Sdk, Way};
use crate::workload::{self, in_new_table, item, key};
use crate::{any_key, cluster_over, setting};

/// Alternator's replication factor, in a datacenter of three nodes or more.
const REPLICAS: usize = 3;

#[tokio::test]
#[ignore = "needs ScyllaDB: set ALTERNATOR_SEED and run tests/interop/run"]
async fn scylladb_serves_the_workload() {
    let mut builder = Alternator::builder().seed(setting("ALTERNATOR_SEED"));
    if let Ok(id) = std::env::var("ALTERNATOR_ACCESS_KEY_ID") {
        builder =
            builder.credentials(Credentials::new(id, setting("ALTERNATOR_SECRET_ACCESS_KEY")));
    }
    run(builder).await;
}

#[tokio::test]
#[ignore = "needs dynalite: run tests/interop/run"]
async fn dynalite_stands_in_for_a_real_cluster() {
    let nodes = cluster_over("DYNALITE_URL").await;
    run(Alternator::builder().seed(nodes.seed()).credentials(any_key())).await;
}

async fn run(builder: AlternatorBuilder) {
    let routed = builder.clone().token_aware();
    for builder in [builder, routed.clone().affinity(Affinity::ReadModifyWrite)] {
        let cluster = builder.connect().await.unwrap();
        workload::run(&Sdk(cluster.sdk_client()), None).await;
        workload::run(&Native(cluster), None).await;
    }
    let way = Native(routed.connect().await.unwrap());
    in_new_table(&way, async |table| reads_keep_to_replicas(&way, table).await).await;
}

/// The API does not say which nodes hold a key. This checks that the server's system tables can
/// be read, and that the map they give narrows each key to as many nodes as it has replicas.
async fn reads_keep_to_replicas(way: &Native, table: &str) {
    let cluster = &way.0;
    let learning = async {
        while cluster.token_routing(table) == TokenRouting::Learning {
            way.get(table, &key("absent", 0)).await.unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), learning).await.unwrap();
    let state = cluster.token_routing(table);
    assert!(state.is_active(), "{state:?}");

    for number in 0..10 {
        let partition = format!("key-{number}");
        let written = item(&partition, 0, json!({"BOOL": true}));
        way.put(table, &written, None).await.unwrap();
        let before = cluster.stats().nodes;
        for _ in 0..20 {
            let read = way.get(table, &key(&partition, 0)).await.unwrap();
            assert_eq!(read.as_ref(), Some(&written));
        }
        let used: HashSet<_> = (cluster.stats().nodes.into_iter().zip(before))
            .filter(|(after, before)| after.requests > before.requests)
            .map(|(node, _)| node.endpoint)
            .collect();
        assert!((1..=REPLICAS).contains(&used.len()), "{partition} went to {used:?}");
    }
}
