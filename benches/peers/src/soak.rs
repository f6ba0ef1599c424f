//! Full load for a long time while nodes come and go. The clusters are in other processes, so all
//! that is counted here is the clients' and the sidecar's.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use alternator_lb::{Affinity, Alternator, BoxError, Credentials, Discover, Endpoint};
use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use tokio::sync::watch;

use crate::machine::{self, Machine};
use crate::report::{Report, Target, heading, table};
use crate::requests::{
    CONCURRENCY, Load, Reads, Shape, Worker, Writes, start_sidecar, through_channel,
};
use crate::samples::{Samples, figure};
use crate::server::{Mode, NODES, Server};
use crate::workload::{ACCESS_KEY_ID, Item, SECRET, TABLE};

/// Short, since the latencies of a burst take memory that would blur the client's own.
const BURST: Duration = Duration::from_millis(100);

/// What is watched, and how far its median may rise from the second quarter to the last. The
/// number of connections follows the bursts. Over ten minutes, one task or descriptor left
/// behind by each node would add 300.
const GAUGES: [(&str, f64); 5] = [
    ("Resident KiB", 1.05),
    ("Tasks", 1.25),
    ("File descriptors", 1.25),
    ("The sidecar's resident KiB", 1.05),
    ("The sidecar's file descriptors", 1.25),
];

pub fn run(machine: Machine, seconds: u64, report: &mut Report) -> Result<()> {
    machine::forgo_huge_pages()?;
    let (server, runtime) = (Server::start(machine, Mode::Churn)?, machine::runtime()?);
    let builder = Alternator::builder()
        .seed(server.url(0))
        .credentials(Credentials::new(ACCESS_KEY_ID, SECRET))
        .affinity(Affinity::AnyWrite)
        .token_aware()
        .track_hot_partitions();
    let cluster = runtime.block_on(builder.connect())?;
    let grpc_server = Server::start(machine, Mode::GrpcChurn)?;
    let (grpc_nodes, listed) = watch::channel(grpc_server.greeting.nodes.clone());
    let (sidecar, callers) = runtime.block_on(start_sidecar(&server))?;
    let mut loads = [
        (
            "`Alternator`",
            Load::shared(Mixed(Reads(cluster.clone()), Writes(cluster.clone(), Shape::Small))),
        ),
        ("`Channel`", runtime.block_on(through_channel(Listed(listed)))?),
        ("the sidecar", callers),
    ];

    let progress = ProgressBar::new(seconds);
    let mut readings = Vec::with_capacity(seconds as usize);
    let (mut requests, mut changes, mut members) = (0, 0, cluster.membership().nodes());
    let start = Instant::now();
    for second in 0..seconds {
        while start.elapsed().as_secs() <= second {
            for (name, load) in &mut loads {
                let failure = || format!("a request through {name} failed after {second} s");
                requests += load.run(&runtime, BURST).with_context(failure)?.requests;
            }
        }
        grpc_nodes.send_replace(grpc_server.take_ledger()?.listed);
        readings.push([
            machine::resident_kib(std::process::id())?,
            runtime.metrics().num_alive_tasks() as f64,
            machine::open_descriptors(std::process::id())? as f64,
            machine::resident_kib(sidecar.id())?,
            machine::open_descriptors(sidecar.id())? as f64,
        ]);
        let before = std::mem::replace(&mut members, cluster.membership().nodes());
        changes += members.iter().filter(|node| !before.contains(node)).count() as u64;
        progress.inc(1);
    }
    progress.finish_and_clear();

    let replaced = server.take_ledger()?.replaced_nodes;
    ensure!(changes >= seconds / 2, "the client followed {changes} of {replaced} replacements");
    let routing = cluster.token_routing(TABLE);
    ensure!(routing.is_active(), "token routing is {routing:?}");
    let method = format!(
        "{seconds} s, {CONCURRENCY} in flight, by turns: signed reads and writes with affinity, token \
         routing and hot partitions on; gRPC calls through `Channel`; and reads through the \
         sidecar. Every second one of each cluster's {NODES} nodes gives way to a new address; half \
         of them crash. `Alternator` saw {changes} of {replaced} replacements, and none of the \
         {requests} requests failed. Figures are the medians of each quarter."
    );
    heading("Soak", &method);
    print_gauges(&readings, report);
    Ok(())
}

fn print_gauges(readings: &[[f64; GAUGES.len()]], report: &mut Report) {
    let mut rows = Vec::new();
    for (gauge, (name, allowance)) in GAUGES.into_iter().enumerate() {
        let medians = [0, 1, 2, 3].map(|quarter| {
            let span = readings.len() * quarter / 4..readings.len() * (quarter + 1) / 4;
            Samples::from_iter(readings[span].iter().map(|reading| reading[gauge])).median()
        });
        let (growth, target) = (medians[3] / medians[1], Target::AtMost(allowance));
        let verdict = report.judge(&format!("the growth of `{name}`"), growth, target);
        let mut row = vec![name.to_owned()];
        row.extend(medians.map(|median| format!("{median:.0}")));
        row.extend([figure(growth), target.to_string(), verdict]);
        rows.push(row);
    }
    table(
        &["Gauge", "First", "Second", "Third", "Last", "Last / second", "Target", "Result"],
        &rows,
    );
}

/// The gRPC server's nodes, as its last ledger gave them.
struct Listed(watch::Receiver<Vec<SocketAddr>>);

impl Discover for Listed {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        self.0.borrow().iter().map(|address| Ok(address.to_string().parse()?)).collect()
    }
}

#[derive(Clone)]
struct Mixed(Reads, Writes);

impl Worker for Mixed {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        match item.number % 4 {
            0 => self.1.request(item).await,
            _ => self.0.request(item).await,
        }
    }
}
