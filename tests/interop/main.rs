//! Tests against servers that we did not write. `tests/interop/run` installs those and runs these.

#[path = "../wire/authority.rs"]
mod authority;
mod boto3;
mod caches;
mod differential;
mod dynamodb;
mod etcd;
mod http2;
mod kubernetes;
mod nginx;
mod process;
mod real_cluster;
mod sidecar;
mod srv;
#[path = "../tables/workload.rs"]
mod typed;
mod ways;
mod workload;

use alternator_lb::Credentials;
use alternator_lb::testing::TestCluster;

/// A value that the script passes in the environment.
fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: use tests/interop/run"))
}

fn moto_key() -> Credentials {
    Credentials::new(setting("MOTO_KEY_ID"), setting("MOTO_SECRET"))
}

/// dynalite wants a signature, but does not check it.
fn any_key() -> Credentials {
    Credentials::new("interop", "interop")
}

/// Five nodes in front of the server whose URL is in the setting `server`.
async fn cluster_over(server: &str) -> TestCluster {
    let cluster = TestCluster::builder().nodes(5).forward_to(&setting(server));
    cluster.start().await.unwrap()
}
