//! Memory per node. Each figure comes from a fresh process, whose heap has no holes to fill.

use std::process::{Command, Stdio};

use alternator_lb::{Client, Endpoint};
use anyhow::{Result, ensure};
use http::Request;

use crate::machine::{self, Machine, resident_kib};
use crate::picking::bounded_ring;
use crate::report::{Report, Target, heading, table};
use crate::samples::figure;
use crate::server::{CLOSING_PATH, Mode, Server};
use crate::workload::endpoints;

pub fn run(machine: Machine, report: &mut Report) -> Result<()> {
    let server = Server::start(machine, Mode::Plain)?;
    let weigh = |nodes, keep_connections| {
        Fleet { nodes, server: server.url(0), keep_connections }.weigh_apart()
    };
    let (thousand, ten_thousand) = (weigh(1000, false)?, weigh(10_000, false)?);
    let rows = [
        ("KiB a node at 100 nodes", weigh(100, false)?, Target::Under(16.0)),
        ("KiB a node at 1,000 nodes", thousand, Target::Under(16.0)),
        ("KiB a node at 10,000 nodes", ten_thousand, Target::Under(16.0)),
        // Tables that double leave this much play in what is still linear growth.
        ("Memory a node at 10,000 nodes / at 1,000", ten_thousand / thousand, Target::AtMost(1.25)),
        ("KiB an idle connection", weigh(1000, true)? - thousand, Target::None),
    ];
    let row = |(what, value, target): (&str, f64, Target)| {
        vec![what.to_owned(), figure(value), target.to_string(), report.judge(what, value, target)]
    };
    heading(
        "Memory per node",
        "Growth in resident memory for a `Client` on a ring with bounded load, once every node \
         has answered a request and closed the connection. It includes the allocator's overhead \
         and what building the ring left free, but not the kernel's socket buffers.",
    );
    table(&["Measure", "Figure", "Target", "Result"], &rows.map(row));
    Ok(())
}

#[derive(clap::Args)]
pub struct Fleet {
    nodes: usize,
    /// Where every node is reached.
    server: String,
    #[arg(long)]
    keep_connections: bool,
}

impl Fleet {
    fn weigh_apart(&self) -> Result<f64> {
        let output = Command::new("/proc/self/exe")
            .args(["weigh", &self.nodes.to_string(), &self.server])
            .args(self.keep_connections.then_some("--keep-connections"))
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "{} nodes could not be weighed", self.nodes);
        Ok(str::from_utf8(&output.stdout)?.trim().parse()?)
    }

    /// Prints the KiB that each node adds.
    pub fn print_weight(&self) -> Result<()> {
        machine::forgo_huge_pages()?;
        machine::runtime()?.block_on(async {
            // What the first client in a process costs is not owed to its nodes.
            let _first = self.used_client(1).await?;
            let before = resident_kib(std::process::id())?;
            let client = self.used_client(self.nodes).await?;
            let growth = resident_kib(std::process::id())? - before;

            let nodes = client.stats().nodes;
            let used = nodes.iter().filter(|node| node.requests > 0).count();
            ensure!(used == self.nodes, "only {used} nodes were used");
            println!("{}", growth / self.nodes as f64);
            Ok(())
        })
    }

    async fn used_client(&self, nodes: usize) -> Result<Client> {
        let (nodes, server) = (endpoints(nodes)?, self.server.parse::<Endpoint>()?);
        let keys = key_for_each(&nodes);
        let builder = Client::builder(nodes).strategy(bounded_ring());
        let client = builder.translate_addresses(move |_| Some(server.clone())).connect().await?;
        let path = if self.keep_connections { "/" } else { CLOSING_PATH };
        for key in keys {
            let response = client.send(Request::get(path).body("")?).key(key).buffered().await?;
            ensure!(response.status().is_success(), "wrong reply: {response:?}");
        }
        Ok(client)
    }
}

/// A key that hashes to a node's first point, and so belongs to it.
fn key_for_each(nodes: &[Endpoint]) -> Vec<String> {
    nodes.iter().map(|node| format!("{}-0", node.id())).collect()
}
