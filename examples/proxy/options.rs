//! The command line, and the balancer that it describes.

use std::env;
use std::sync::Arc;

use alternator_lb::{Affinity, Alternator, Credentials, Error, Placement, Scope};
use clap::{Parser, ValueEnum};

use crate::dynamodb::{Policy, Relay};

/// Balances DynamoDB requests over a ScyllaDB Alternator cluster.
///
/// Requests keep their callers' signatures. --affinity and --token-aware make requests of their
/// own, to learn about tables. If the cluster checks signatures, give those a key in
/// ALTERNATOR_ACCESS_KEY_ID and ALTERNATOR_SECRET_ACCESS_KEY; for --affinity alone,
/// --partition-key is enough. A proxy with a key refuses unsigned requests.
#[derive(Parser)]
#[command(name = "proxy")]
pub struct Options {
    /// The address to listen on, such as 127.0.0.1:8000; port 0 picks a free one
    #[arg(long, value_name = "ADDR")]
    pub listen: String,
    /// A node from which to discover the others; may be repeated
    #[arg(long = "seed", value_name = "URL", required = true)]
    seeds: Vec<String>,
    /// Use only this datacenter
    #[arg(long, value_name = "NAME")]
    datacenter: Option<String>,
    /// Use this rack, and the rest of its datacenter while it has no healthy node
    #[arg(long, value_name = "NAME")]
    rack: Option<String>,
    /// Which writes go to their partition's own coordinator
    #[arg(long, value_enum, default_value = "none")]
    affinity: AffinityFlag,
    /// How --affinity chooses that coordinator
    #[arg(long, value_enum, default_value = "ring")]
    placement: PlacementFlag,
    /// The name of a table's partition key, which is otherwise looked up; may be repeated
    #[arg(long = "partition-key", value_name = "TABLE=ATTRIBUTE", value_parser = pair)]
    partition_keys: Vec<(String, String)>,
    /// Send each request to a node that holds its data (experimental)
    #[arg(long)]
    token_aware: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum AffinityFlag {
    None,
    Rmw,
    AnyWrite,
}

#[derive(Clone, Copy, ValueEnum)]
enum PlacementFlag {
    Ring,
    Official,
}

impl Options {
    pub async fn connect(&self, own_key: Option<Credentials>) -> Result<Arc<Relay>, Error> {
        let mut builder = Alternator::builder()
            .seeds(&self.seeds)
            .scope(self.scope())
            .affinity(match self.affinity {
                AffinityFlag::None => Affinity::None,
                AffinityFlag::Rmw => Affinity::ReadModifyWrite,
                AffinityFlag::AnyWrite => Affinity::AnyWrite,
            })
            .placement(match self.placement {
                PlacementFlag::Ring => Placement::Ring,
                PlacementFlag::Official => Placement::Official,
            });
        for (table, attribute) in &self.partition_keys {
            builder = builder.partition_key(table, attribute);
        }
        if self.token_aware {
            builder = builder.token_aware();
        }
        let has_own_key = own_key.is_some();
        if let Some(key) = own_key {
            builder = builder.credentials(key);
        }
        Ok(Relay::new(builder.connect().await?, Policy { has_own_key, ..Policy::default() }))
    }

    fn scope(&self) -> Scope {
        match (&self.datacenter, &self.rack) {
            (Some(dc), Some(rack)) => Scope::rack(dc, rack).or(Scope::datacenter(dc)),
            (Some(dc), None) => Scope::datacenter(dc),
            (None, Some(rack)) => Scope::local_rack(rack).or(Scope::cluster()),
            (None, None) => Scope::cluster(),
        }
    }
}

/// From the environment, since other users of the machine can read a command line.
pub fn own_key() -> Result<Option<Credentials>, &'static str> {
    let id = env::var("ALTERNATOR_ACCESS_KEY_ID").ok();
    match (id, env::var("ALTERNATOR_SECRET_ACCESS_KEY").ok()) {
        (Some(id), Some(secret)) => Ok(Some(Credentials::new(id, secret))),
        (None, None) => Ok(None),
        _ => Err("set both ALTERNATOR_ACCESS_KEY_ID and ALTERNATOR_SECRET_ACCESS_KEY, or neither"),
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (table, attribute) = text.split_once('=').ok_or("expected TABLE=ATTRIBUTE")?;
    Ok((table.to_owned(), attribute.to_owned()))
}
