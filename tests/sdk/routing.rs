//! Affinity, token routing and hot partitions see the SDK's requests.

use alternator_lb::{Affinity, Placement};
use aws_sdk_dynamodb::types::{PutRequest, WriteRequest};

use super::*;

/// How many nodes a dozen increments of one item reach.
async fn coordinators(servers: &TestCluster, client: &Client) -> usize {
    servers.reset_counts();
    for _ in 0..12 {
        increment(client, "a").send().await.unwrap();
    }
    servers.requests().iter().filter(|&&count| count > 0).count()
}

#[tokio::test]
async fn affinity_learns_the_key_with_the_sdks_own_credentials() {
    let builder = Alternator::builder().affinity(Affinity::ReadModifyWrite);
    let (servers, balancer) = start(guarded_nodes(4), builder).await;
    let (client, seen) = (own_client(&balancer), record(&servers));
    eventually(async || coordinators(&servers, &client).await == 1).await;
    assert_eq!(seen().iter().filter(|request| request.operation() == "DescribeTable").count(), 1);

    let owner = servers.requests().iter().position(|&count| count > 0).unwrap();
    servers.node(owner).kill().await;
    // The first may find its connection just cut, and is then not sent again.
    let _ = increment(&client, "a").send().await;
    assert_eq!(coordinators(&servers, &client).await, 1);
}

#[tokio::test]
async fn a_batch_goes_to_the_coordinator_of_most_of_its_items() {
    for placement in [Placement::Ring, Placement::Official] {
        let builder = Alternator::builder().affinity(Affinity::AnyWrite).placement(placement);
        let (servers, balancer) = start(nodes(2), builder.partition_key(TABLE, "id")).await;
        let (client, seen) = (balancer.sdk_client(), record(&servers));
        let mut owned = [Vec::new(), Vec::new()];
        for id in (0..64).map(|n| format!("key-{n}")) {
            put(&client, &id).send().await.unwrap();
            owned[seen()[0].node()].push(id);
        }
        for (most, fewest) in [(0, 1), (1, 0)] {
            let writes = [&owned[fewest][0], &owned[most][0], &owned[most][1]].map(|id| {
                let put = PutRequest::builder().item("id", S(id.clone())).build();
                WriteRequest::builder().put_request(put.unwrap()).build()
            });
            client.batch_write_item().request_items(TABLE, writes.into()).send().await.unwrap();
            assert_eq!(seen()[0].node(), most);
        }
    }
}

#[tokio::test]
async fn token_routing_reaches_every_replica_and_no_other_node() {
    let hello = (json!({"S": "hello"}), -3_758_069_500_696_749_310);
    for servers in [guarded_nodes(8).tablets(16), guarded_nodes(8).vnodes(4).localhost_only()] {
        let servers = servers.tokens([hello.clone()]).system_page_size(5);
        let (servers, balancer) = start(servers, Alternator::builder().token_aware()).await;
        let client = own_client(&balancer);
        eventually(async || {
            get(&client, "hello").send().await.is_ok() && balancer.token_routing(TABLE).is_active()
        })
        .await;
        servers.reset_counts();
        for _ in 0..90 {
            get(&client, "hello").send().await.unwrap();
        }
        assert!(servers.counts().replica_misses() <= 2, "{:?}", servers.requests());
        let replicas = servers.replicas(TABLE, hello.1);
        assert!(replicas.iter().all(|&node| servers.node(node).counts().requests() > 0));
    }
}

#[tokio::test]
async fn hot_partitions_have_their_share_and_their_throttled_count() {
    let builder = Alternator::builder().track_hot_partitions().partition_key(TABLE, "id");
    let (servers, balancer) = start(nodes(2), builder).await;
    let client = balancer.sdk_client();
    for id in ["cold", "hot", "hot"] {
        put(&client, id).send().await.unwrap();
    }
    fail_once(&servers, Fault::Throttling);
    put(&client, "hot").send().await.unwrap();
    let [hot] = balancer.hot_partitions(1).try_into().unwrap();
    assert_eq!((hot.table(), hot.key(), hot.share(), hot.throttled()), (TABLE, "hot", 0.75, 1));
}
