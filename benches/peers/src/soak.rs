//! Full load for a long time while nodes come and go. The cluster is in another process, so all
//! that is counted here is the client's.

use std::time::{Duration, Instant};

use alternator_lb::{Affinity, Alternator, Credentials};
use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;

use crate::machine::{self, Machine};
use crate::report::{Report, Target, heading, table};
use crate::requests::{CONCURRENCY, Load, Reads, Shape, Worker, Writes};
use crate::samples::{Samples, figure};
use crate::server::{Mode, NODES, Server};
use crate::workload::{ACCESS_KEY_ID, Item, SECRET, TABLE};

/// Short, since the latencies of a burst take memory that would blur the client's own.
const BURST: Duration = Duration::from_millis(100);

/// What is watched, and how far its median may rise from the second quarter to the last. The
/// number of connections follows the bursts. Over ten minutes, one task or descriptor left
/// behind by each node would add 300.
const GAUGES: [(&str, f64); 3] =
    [("Resident KiB", 1.05), ("Tasks", 1.25), ("File descriptors", 1.25)];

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
    let mut load =
        Load::shared(Mixed(Reads(cluster.clone()), Writes(cluster.clone(), Shape::Small)));

    let progress = ProgressBar::new(seconds);
    let mut readings = Vec::with_capacity(seconds as usize);
    let (mut requests, mut changes, mut members) = (0, 0, cluster.membership().nodes());
    let start = Instant::now();
    for second in 0..seconds {
        while start.elapsed().as_secs() <= second {
            let burst = load.run(&runtime, BURST);
            requests +=
                burst.with_context(|| format!("a request failed after {second} s"))?.requests;
        }
        readings.push([
            machine::resident_kib()?,
            runtime.metrics().num_alive_tasks() as f64,
            machine::open_descriptors()? as f64,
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
        "{seconds} s of signed reads and writes, {CONCURRENCY} in flight, with affinity, token \
         routing and hot partitions on. Every second one of {NODES} nodes gives way to a new \
         address; half of them crash. The client saw {changes} of {replaced} replacements, and \
         none of its {requests} requests failed. Figures are the medians of each quarter."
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
