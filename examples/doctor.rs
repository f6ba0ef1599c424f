//! Checks a cluster from where the application will run, and says what to fix.
//!
//! ```sh
//! cargo run --example doctor -- http://localhost:8000
//! ```

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use alternator_lb::{Alternator, AlternatorBuilder, BoxError, Endpoint, Scope, Tls};
use clap::Parser;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

const HEALTH_CHECKS: usize = 5;
const PATIENCE: Duration = Duration::from_secs(3);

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

#[tokio::main]
async fn main() -> ExitCode {
    let fixes = examine(&Arguments::parse()).await.unwrap_or_else(|error| vec![error.to_string()]);
    if fixes.is_empty() {
        println!("\nNothing to fix.");
        return ExitCode::SUCCESS;
    }
    println!("\nTo fix:");
    fixes.iter().for_each(|fix| println!("- {fix}"));
    ExitCode::FAILURE
}

async fn examine(arguments: &Arguments) -> Result<Vec<String>, BoxError> {
    let doctor = Doctor { arguments, tls: arguments.tls()? };
    let cluster = doctor.builder(&arguments.seed).connect().await.map_err(|error| {
        format!("{error}\n  Check the address, the scheme and the port; Alternator's is often 8000, or 8043 for https.")
    })?;
    let mut fixes = cluster.stats().discovery.warnings;
    fixes.extend(doctor.check_nodes(&cluster.membership().nodes()).await);
    fixes.extend(doctor.check_scopes().await);
    match cluster
        .call::<Value>("DescribeEndpoints", &json!({}))
        .await
        .map_err(|error| error.service_error().cloned())
    {
        Err(Some(refusal)) if refusal.code().contains("Authentication") => {
            println!("Authentication: required, so give the builder `credentials`");
        }
        Ok(_) => println!("Authentication: not required"),
        Err(_) => {}
    }
    Ok(fixes)
}

impl Arguments {
    fn tls(&self) -> Result<Option<Tls>, BoxError> {
        let mut tls = None::<Tls>;
        if let Some(path) = &self.ca {
            let pem = std::fs::read(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
            tls = Some(Tls::new().ca_pem(pem));
        }
        if let Some(name) = &self.server_name {
            tls = Some(tls.unwrap_or_default().server_name(name));
        }
        Ok(tls)
    }

    fn scope(&self) -> Option<Scope> {
        match (&self.datacenter, &self.rack) {
            (Some(datacenter), Some(rack)) => Some(Scope::rack(datacenter, rack)),
            (Some(datacenter), None) => Some(Scope::datacenter(datacenter)),
            (None, rack) => rack.as_ref().map(Scope::local_rack),
        }
    }
}

struct Doctor<'a> {
    arguments: &'a Arguments,
    tls: Option<Tls>,
}

impl Doctor<'_> {
    fn builder(&self, seed: &str) -> AlternatorBuilder {
        let builder = Alternator::builder().seed(seed).deadline(PATIENCE);
        self.tls.iter().cloned().fold(builder, AlternatorBuilder::tls)
    }

    async fn check_nodes(&self, nodes: &[Endpoint]) -> Vec<String> {
        let results: Vec<_> =
            stream::iter(nodes).map(|node| self.latency(node)).buffered(16).collect().await;
        let fastest = results.iter().flatten().min().copied();
        let mut fixes = Vec::new();
        println!("{} nodes:", nodes.len());
        for (node, result) in nodes.iter().zip(&results) {
            match result {
                Ok(latency) => {
                    println!("  {node:30} reachable in {latency:.1?}");
                    if fastest
                        .is_some_and(|fastest| *latency > 4 * fastest + Duration::from_millis(15))
                    {
                        fixes.push(format!(
                            "{node} is far slower than its peers. If it is far away, use a `Scope`."
                        ));
                    }
                }
                Err(cause) => {
                    println!("  {node:30} NOT reachable: {cause}");
                    fixes.push(remedy(node, cause, fastest.is_some()));
                }
            }
        }
        fixes.dedup();
        fixes
    }

    /// The median time of a health check.
    async fn latency(&self, node: &Endpoint) -> Result<Duration, String> {
        let client = self
            .builder(node.url())
            .without_discovery()
            .connect()
            .await
            .map_err(|error| error.to_string())?;
        let mut times = Vec::new();
        for _ in 0..HEALTH_CHECKS {
            let started = Instant::now();
            match client.send(http::Request::new("")).await {
                Ok(response) if response.status().is_success() => times.push(started.elapsed()),
                Ok(response) => {
                    return Err(format!("the health check answered {}", response.status()));
                }
                Err(error) => {
                    return Err(error
                        .attempts()
                        .first()
                        .map_or(error.to_string(), |first| first.cause().to_owned()));
                }
            }
        }
        times.sort();
        Ok(times[HEALTH_CHECKS / 2])
    }

    async fn check_scopes(&self) -> Vec<String> {
        let connect = |scope| self.builder(&self.arguments.seed).scope(scope).connect();
        // Only a server that ignores filters finds nodes in a rack that does not exist.
        match connect(Scope::local_rack("no such rack")).await {
            Ok(_) => {
                println!("Scopes: not supported; they need ScyllaDB 2025.1");
                return self
                    .arguments
                    .scope()
                    .map(|_| "Upgrade ScyllaDB, or use no scope.".to_owned())
                    .into_iter()
                    .collect();
            }
            Err(error) if error.to_string().contains("matches no live node") => {
                println!("Scopes: supported")
            }
            Err(error) => {
                return vec![format!("cannot tell whether scopes are supported: {error}")];
            }
        }
        let Some(scope) = self.arguments.scope() else {
            return Vec::new();
        };
        match connect(scope).await {
            Ok(scoped) => {
                println!("Nodes in your scope: {}", scoped.membership().nodes().len());
                Vec::new()
            }
            Err(error) => vec![format!("{error}. `nodetool status` shows the names.")],
        }
    }
}

fn remedy(node: &Endpoint, cause: &str, others_answer: bool) -> String {
    if cause.contains("certificate") {
        "Nodes are listed by IP address. Give the name in their certificate to `Tls::server_name`."
            .to_owned()
    } else if others_answer {
        format!("Check that {node} is up, has Alternator enabled, and is not behind a firewall.")
    } else {
        "No listed address works from here, as is usual behind Docker or NAT. Set the nodes' \
         `broadcast_rpc_address`, or use `translate_addresses` or `without_discovery`."
            .to_owned()
    }
}
