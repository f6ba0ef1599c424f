//! What the client does with partition keys: affinity, and finding the hot ones.

#[path = "../common/mod.rs"]
mod common;

mod affinity;
mod hot;
mod key_names;
mod placement;

use alternator_lb::testing::{TestCluster, TestClusterBuilder};
use alternator_lb::{Affinity, AlternatorBuilder};

use common::{TYPED_TABLES, table};

fn with_tables(cluster: TestClusterBuilder) -> TestClusterBuilder {
    let tables = TYPED_TABLES.iter().map(|(name, kind)| table(name, "id", kind));
    tables.fold(cluster, TestClusterBuilder::create_table)
}

async fn nodes(count: usize) -> TestCluster {
    with_tables(TestCluster::builder().nodes(count)).start().await.unwrap()
}

/// Affinity for every write, with nothing left to learn.
fn any_write(builder: AlternatorBuilder) -> AlternatorBuilder {
    let preset = |builder: AlternatorBuilder, (name, _)| builder.partition_key(name, "id");
    TYPED_TABLES.into_iter().fold(builder.affinity(Affinity::AnyWrite), preset)
}
