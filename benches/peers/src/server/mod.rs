//! A stand-in for an Alternator cluster, in a process of its own and as cheap as can be.
//!
//! The process greets its parent with a line of JSON, answers each line on its standard input
//! with its [`Ledger`], and ends when that input does.

mod cluster;
mod grpc;
mod placement;
mod wire;

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{Child, ChildStdout, Command, Stdio};

use alternator_lb::Endpoint;
use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use cluster::serve;
pub use placement::replicas;
pub use wire::CLOSING_PATH;

use crate::machine::Machine;
use crate::workload::ITEMS;

pub const NODES: usize = 5;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long)]
    core: usize,
    #[arg(long)]
    mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Mode {
    Plain,
    Tls,
    Grpc,
    /// Every second a node other than the first gives way to one at a new address.
    Churn,
    GrpcChurn,
}

#[derive(Serialize, Deserialize)]
pub struct Greeting {
    pub nodes: Vec<SocketAddr>,
    /// With TLS, the PEM certificate of the authority that vouches for the nodes.
    pub authority: Option<String>,
}

/// What the nodes have seen since the ledger was last taken.
#[derive(Serialize, Deserialize)]
pub struct Ledger {
    /// Reads and writes, by item and then by node.
    pub requests: Vec<[u32; NODES]>,
    /// How many of those had a signature.
    pub signed: u64,
    pub body_bytes: u64,
    pub replaced_nodes: u64,
    /// The nodes as they are now.
    pub listed: Vec<SocketAddr>,
    pub cpu_seconds: f64,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            requests: vec![[0; NODES]; ITEMS.len()],
            signed: 0,
            body_bytes: 0,
            replaced_nodes: 0,
            listed: Vec::new(),
            cpu_seconds: 0.0,
        }
    }
}

impl Ledger {
    pub fn add(&mut self, other: &Self) {
        let ours = self.requests.iter_mut().flatten();
        ours.zip(other.requests.iter().flatten()).for_each(|(sum, count)| *sum += count);
        self.signed += other.signed;
        self.body_bytes += other.body_bytes;
        self.replaced_nodes += other.replaced_nodes;
        self.cpu_seconds += other.cpu_seconds;
    }

    /// The requests whose item and node pass `filter`.
    pub fn count(&self, filter: impl Fn(usize, usize) -> bool) -> u64 {
        let pairs = (0..ITEMS.len()).flat_map(|item| (0..NODES).map(move |node| (item, node)));
        let chosen = pairs.filter(|&(item, node)| filter(item, node));
        chosen.map(|(item, node)| u64::from(self.requests[item][node])).sum()
    }
}

/// The parent's handle. Dropping it ends the process.
pub struct Server {
    pub greeting: Greeting,
    process: Child,
    output: RefCell<BufReader<ChildStdout>>,
}

impl Server {
    pub fn start(machine: Machine, mode: Mode) -> Result<Self> {
        let mut process = Command::new("/proc/self/exe")
            .args(["serve", "--core", &machine.server.to_string()])
            .args(["--mode", &format!("{mode:?}").to_lowercase()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start the server")?;
        let mut output = BufReader::new(process.stdout.take().context("no pipe from the server")?);
        Ok(Self { greeting: read(&mut output)?, process, output: output.into() })
    }

    pub fn scheme(&self) -> &'static str {
        if self.greeting.authority.is_some() { "https" } else { "http" }
    }

    pub fn url(&self, node: usize) -> String {
        format!("{}://{}", self.scheme(), self.greeting.nodes[node])
    }

    pub fn endpoints(&self) -> Result<Vec<Endpoint>> {
        (0..NODES).map(|node| Ok(self.url(node).parse()?)).collect()
    }

    pub fn take_ledger(&self) -> Result<Ledger> {
        self.process.stdin.as_ref().context("no pipe to the server")?.write_all(b"\n")?;
        read(&mut self.output.borrow_mut())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Waiting closes its standard input first.
        self.process.wait().ok();
    }
}

fn read<T: DeserializeOwned>(output: &mut BufReader<ChildStdout>) -> Result<T> {
    let mut line = String::new();
    output.read_line(&mut line)?;
    serde_json::from_str(&line).context("the server has ended")
}
