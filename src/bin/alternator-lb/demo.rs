//! The `demo` subcommand.

use alternator_lb::BoxError;
use alternator_lb::testing::TestCluster;

use crate::output::say;
use crate::{proxy, tour};

/// Starts a test cluster, and shows requests spreading as nodes die and join
#[derive(clap::Args)]
pub struct Options {
    /// Leave the cluster running until interrupted, for trying any SDK
    #[arg(long)]
    serve: bool,
    /// How many nodes it starts with
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(2..=100))]
    nodes: u8,
}

pub async fn run(options: Options) -> Result<(), BoxError> {
    let builder = TestCluster::builder().nodes(options.nodes.into());
    #[cfg(feature = "full-store")]
    let builder = builder.full_store();
    let cluster = builder.start().await?;
    tour::run(&cluster.seed(), Some(&cluster)).await?;
    if options.serve {
        let stop = proxy::stop_signal()?;
        cluster.node(0).restart().await?;
        let store = if cfg!(feature = "full-store") { "the full store" } else { "the small store" };
        say!("\nserving {store} at {}; any key will do", cluster.seed());
        stop.await;
    }
    Ok(())
}
