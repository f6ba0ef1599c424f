//! Watch requests spread over a cluster.
//!
//! ```sh
//! cargo run --features testing --example quickstart                           # a test cluster
//! cargo run --features testing --example quickstart -- http://localhost:8000  # your own
//! ```

#[path = "../src/bin/alternator-lb/output.rs"]
mod output;
#[path = "../src/bin/alternator-lb/tour.rs"]
mod tour;

use std::process::ExitCode;

use alternator_lb::BoxError;
use alternator_lb::testing::TestCluster;
use clap::Parser;

/// Writes and reads items through the balancer, and prints each node's share.
#[derive(Parser)]
struct Arguments {
    /// A node of your cluster, where a table is made and removed again. Without it, a test
    /// cluster is started in this process.
    seed: Option<String>,
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Arguments::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(arguments: Arguments) -> Result<(), BoxError> {
    match arguments.seed {
        Some(seed) => tour::run(&seed, None).await,
        None => {
            let cluster = TestCluster::start(5).await?;
            tour::run(&cluster.seed(), Some(&cluster)).await
        }
    }
}
