//! The workload against moto, which checks signatures, and dynalite.

use alternator_lb::testing::TestCluster;
use alternator_lb::{Alternator, AlternatorBuilder, Compression, Credentials};
use aws_sdk_dynamodb::config::{BehaviorVersion, Builder};

use crate::ways::{Native, Sdk, Way};
use crate::workload::{self, in_new_table, key};
use crate::{any_key, cluster_over, moto_key, setting};

async fn connect(nodes: &TestCluster, builder: AlternatorBuilder) -> Alternator {
    builder.seed(nodes.seed()).connect().await.unwrap()
}

/// Runs the workload through `call` and through the SDK, each time on fresh nodes.
async fn both_ways(server: &str, builder: AlternatorBuilder) {
    let nodes = cluster_over(server).await;
    run(&Native(connect(&nodes, builder.clone()).await), &nodes).await;
    let nodes = cluster_over(server).await;
    run(&Sdk(connect(&nodes, builder).await.sdk_client()), &nodes).await;
}

async fn run(way: &impl Way, nodes: &TestCluster) {
    workload::run(way, Some(nodes)).await;
    let requests = nodes.requests();
    assert!(requests.iter().all(|&count| count > 0), "{requests:?}");
}

/// An SDK client that signs with its own key for moto, where the balancer has none.
fn signing_sdk(cluster: &Alternator, secret: &str) -> Sdk {
    let id = setting("MOTO_KEY_ID");
    let key = aws_sdk_dynamodb::config::Credentials::new(id, secret, None, None, "interop");
    let config = Builder::new().behavior_version(BehaviorVersion::latest());
    let config = cluster.sdk_config(config.credentials_provider(key));
    Sdk(aws_sdk_dynamodb::Client::from_conf(config.build()))
}

#[tokio::test]
#[ignore = "needs dynalite: run tests/interop/run"]
async fn dynalite_serves_the_workload() {
    both_ways("DYNALITE_URL", Alternator::builder().credentials(any_key())).await;
}

#[tokio::test]
#[ignore = "needs dynalite: run tests/interop/run"]
async fn dynalite_serves_the_workload_with_compression() {
    let builder = Alternator::builder()
        .credentials(any_key())
        .compress_requests(Compression::gzip())
        .compress_responses(Compression::deflate());
    both_ways("DYNALITE_URL", builder).await;
}

#[tokio::test]
#[ignore = "needs moto: run tests/interop/run"]
async fn moto_serves_the_signed_workload() {
    both_ways("MOTO_URL", Alternator::builder().credentials(moto_key())).await;
}

#[tokio::test]
#[ignore = "needs moto: run tests/interop/run"]
async fn moto_verifies_our_signatures_with_trimmed_headers() {
    let builder = Alternator::builder().credentials(moto_key());
    both_ways("MOTO_URL", builder.trim_headers().user_agent("")).await;
}

#[tokio::test]
#[ignore = "needs moto: run tests/interop/run"]
async fn moto_verifies_the_sdks_own_signatures_with_trimmed_headers() {
    let nodes = cluster_over("MOTO_URL").await;
    let cluster = connect(&nodes, Alternator::builder().trim_headers()).await;
    run(&signing_sdk(&cluster, &setting("MOTO_SECRET")), &nodes).await;
}

#[tokio::test]
#[ignore = "needs moto: run tests/interop/run"]
async fn moto_refuses_a_wrong_secret() {
    let nodes = cluster_over("MOTO_URL").await;
    let right = Native(connect(&nodes, Alternator::builder().credentials(moto_key())).await);
    let wrong_key = Credentials::new(setting("MOTO_KEY_ID"), "wrong");
    in_new_table(&right, async |table| {
        let item = key("forged", 0);
        for builder in [Alternator::builder(), Alternator::builder().trim_headers()] {
            let wrong = connect(&nodes, builder.credentials(wrong_key.clone())).await;
            for outcome in [
                Sdk(wrong.sdk_client()).put(table, &item, None).await,
                signing_sdk(&wrong, "wrong").put(table, &item, None).await,
                Native(wrong).put(table, &item, None).await,
            ] {
                let error = outcome.unwrap_err();
                let reply = String::from_utf8_lossy(error.service_error().unwrap().body());
                assert!(reply.contains("SignatureDoesNotMatch"), "{reply}");
            }
        }
        assert_eq!(right.get(table, &item).await.unwrap(), None);
    })
    .await;
}

#[tokio::test]
#[ignore = "needs dynalite: run tests/interop/run"]
async fn dynalite_serves_typed_tables() {
    let nodes = cluster_over("DYNALITE_URL").await;
    crate::typed::run(&connect(&nodes, Alternator::builder().credentials(any_key())).await).await;
}

#[tokio::test]
#[ignore = "needs moto: run tests/interop/run"]
async fn moto_serves_typed_tables() {
    let nodes = cluster_over("MOTO_URL").await;
    crate::typed::run(&connect(&nodes, Alternator::builder().credentials(moto_key())).await).await;
}
