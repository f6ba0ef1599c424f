//! Checks a cluster from where the application will run, and says what to fix.
//!
//! ```sh
//! cargo run --example doctor -- http://localhost:8000
//! ```

#[path = "../src/bin/alternator-lb/doctor.rs"]
mod doctor;
#[path = "../src/bin/alternator-lb/output.rs"]
mod output;

use std::path::PathBuf;
use std::process::ExitCode;

use alternator_lb::{Config, Error};
use clap::Parser;

/// Shows a cluster's nodes, whether each can be reached, and whether scopes work. It only reads.
#[derive(Parser)]
struct Arguments {
    /// One node, or several with commas between.
    seed: String,
    /// A datacenter whose name to check.
    #[arg(long)]
    datacenter: Option<String>,
    /// A rack whose name to check.
    #[arg(long)]
    rack: Option<String>,
    /// A PEM file with the certificate authority to trust.
    #[arg(long)]
    ca: Option<PathBuf>,
    /// The name in the nodes' certificates.
    #[arg(long)]
    server_name: Option<String>,
}

impl Arguments {
    fn config(self) -> Result<Config, Error> {
        let ca = self.ca.map(|path| path.display().to_string());
        let flags = [
            ("datacenter", self.datacenter),
            ("rack", self.rack),
            ("ca", ca),
            ("server_name", self.server_name),
        ];
        let seeded = Config::new().with("seeds", self.seed)?;
        flags
            .into_iter()
            .try_fold(seeded, |config, (name, value)| config.with(name, value.unwrap_or_default()))
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    match Arguments::parse().config() {
        Ok(config) => doctor::run(&config, doctor::Key::Unavailable).await,
        Err(error) => doctor::report(&[error.to_string()]),
    }
}
