//! Checks a cluster from where the application will run, and says what to fix.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use alternator_lb::{Alternator, AlternatorBuilder, BoxError, Config, Endpoint, ErrorKind, Scope};
use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::output::say;

const HEALTH_CHECKS: usize = 5;
const PATIENCE: Duration = Duration::from_secs(3);

/// Whether the settings could have held a key, so that its lack is a problem.
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "the command and the example use one each")]
pub enum Key {
    Checked,
    Unavailable,
}

pub async fn run(config: &Config, key: Key) -> ExitCode {
    report(&examine(config, key).await.unwrap_or_else(|error| vec![error.to_string()]))
}

pub fn report(fixes: &[String]) -> ExitCode {
    if fixes.is_empty() {
        say!("\nNothing to fix.");
        return ExitCode::SUCCESS;
    }
    say!("\nTo fix:");
    fixes.iter().for_each(|fix| say!("- {fix}"));
    ExitCode::FAILURE
}

async fn examine(config: &Config, key: Key) -> Result<Vec<String>, BoxError> {
    // The checks below leave some settings out, so all are tried together first.
    Alternator::builder().config(config.clone()).connect_lazy()?;
    let unscoped =
        ["scope", "datacenter", "rack", "zones."].into_iter().fold(config.clone(), Config::without);
    let doctor = Doctor { config, unscoped };
    let cluster = doctor.builder().connect().await.map_err(|error| match error.kind() {
        ErrorKind::Config => error.to_string(),
        _ => format!("{error}\n  Check the address, the scheme and the port; Alternator's is often 8000, or 8043 for https."),
    })?;
    let mut fixes = cluster.stats().discovery.warnings;
    fixes.extend(doctor.check_nodes(&cluster.membership().nodes()).await);
    if config.get("without_discovery")? != Some(true) {
        fixes.extend(doctor.check_scopes().await?);
    }
    let has_key = ["access_key_id", "access_key_id_file"]
        .iter()
        .any(|name| matches!(config.get::<String>(name), Ok(Some(_))));
    fixes.extend(check_key(&cluster, has_key, key).await);
    Ok(fixes)
}

async fn check_key(cluster: &Alternator, has_key: bool, key: Key) -> Option<String> {
    match cluster.call::<()>("ListTables", &json!({"Limit": 1})).await {
        Ok(()) if has_key => say!("Authentication: the key is accepted"),
        Ok(()) => say!("Authentication: not required"),
        Err(error) if cluster.stats().refused_signatures == 0 => {
            return (key == Key::Checked).then(|| format!("ListTables fails: {error}"));
        }
        Err(error) if has_key => return Some(format!("The key is refused: {error}")),
        Err(_) => {
            say!("Authentication: required, so the client needs a key");
            return (key == Key::Checked)
                .then(|| "Set `access_key_id` and `secret_access_key`.".to_owned());
        }
    }
    None
}

struct Doctor<'a> {
    config: &'a Config,
    unscoped: Config,
}

impl Doctor<'_> {
    fn builder(&self) -> AlternatorBuilder {
        Alternator::builder().config(self.unscoped.clone()).deadline(PATIENCE)
    }

    /// The scope's first link, and then its fallbacks if they were spelt out.
    fn scope(&self) -> Result<Option<Scope>, BoxError> {
        let name = |setting| self.config.get::<String>(setting);
        Ok(match (name("datacenter")?, name("rack")?) {
            (Some(datacenter), Some(rack)) => Some(Scope::rack(datacenter, rack)),
            (Some(datacenter), None) => Some(Scope::datacenter(datacenter)),
            (None, Some(rack)) => Some(Scope::local_rack(rack)),
            (None, None) => self.config.get("scope")?,
        })
    }

    async fn check_nodes(&self, nodes: &[Endpoint]) -> Vec<String> {
        let results: Vec<_> =
            stream::iter(nodes).map(|node| self.latency(node)).buffered(16).collect().await;
        let fastest = results.iter().flatten().min().copied();
        let mut fixes = Vec::new();
        say!("{} nodes:", nodes.len());
        for (node, result) in nodes.iter().zip(&results) {
            match result {
                Ok(latency) => {
                    say!("  {node:30} reachable in {latency:.1?}");
                    if fastest
                        .is_some_and(|fastest| *latency > 4 * fastest + Duration::from_millis(15))
                    {
                        fixes.push(format!(
                            "{node} is far slower than its peers. If it is far away, set a scope."
                        ));
                    }
                }
                Err(cause) => {
                    say!("  {node:30} NOT reachable: {cause}");
                    fixes.push(remedy(node, cause, fastest.is_some()));
                }
            }
        }
        fixes.dedup();
        fixes
    }

    /// The median time of a health check.
    async fn latency(&self, node: &Endpoint) -> Result<Duration, String> {
        // The node's address has been translated already.
        let config = self.unscoped.clone().without("seeds").without("translate_addresses");
        let builder = Alternator::builder().config(config).seed(node.url()).deadline(PATIENCE);
        let client =
            builder.without_discovery().connect().await.map_err(|error| error.to_string())?;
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

    async fn check_scopes(&self) -> Result<Vec<String>, BoxError> {
        let (connect, scope) = (|scope| self.builder().scope(scope).connect(), self.scope()?);
        // Only a server that ignores filters finds nodes in a rack that does not exist.
        match connect(Scope::local_rack("no such rack")).await {
            Ok(_) => {
                say!("Scopes: not supported; they need ScyllaDB 2025.1");
                return Ok(Vec::from_iter(
                    scope.map(|_| "Upgrade ScyllaDB, or use no scope.".to_owned()),
                ));
            }
            Err(error) if error.to_string().contains("matches no live node") => {
                say!("Scopes: supported")
            }
            Err(error) => {
                return Ok(vec![format!("cannot tell whether scopes are supported: {error}")]);
            }
        }
        let Some(scope) = scope else { return Ok(Vec::new()) };
        Ok(match connect(scope).await {
            Ok(scoped) => {
                say!("Nodes in your scope: {}", scoped.membership().nodes().len());
                scoped.stats().discovery.warnings
            }
            Err(error) => vec![format!("{error}. `nodetool status` shows the names.")],
        })
    }
}

fn remedy(node: &Endpoint, cause: &str, others_answer: bool) -> String {
    if cause.contains("certificate") {
        "Nodes are listed by IP address. Give the name in their certificate as the TLS `server_name`."
            .to_owned()
    } else if others_answer {
        format!("Check that {node} is up, has Alternator enabled, and is not behind a firewall.")
    } else {
        "No listed address works from here, as is usual behind Docker or NAT. Set the nodes' \
         `broadcast_rpc_address`, or use `translate_addresses` or `without_discovery`."
            .to_owned()
    }
}
