//! This library and the official client, through the same faults and the same application code.

mod comparison;
mod plot;
#[path = "../../../../examples/chaos/scenario.rs"]
mod scenario;

use std::io;
use std::path::Path;
use std::time::Duration;

use alternator_driver::AlternatorClient;
use alternator_lb::{Alternator, Credentials};
use anyhow::{Context, Result};
use indicatif::ProgressBar;
use tokio::runtime::Builder;

use crate::machine::{self, Machine};
use crate::report::{Report, heading, table};
use crate::requests::{official_client, official_client_with_timeout, read_item};
use crate::samples::figure;
use crate::workload::{ACCESS_KEY_ID, SECRET};
use comparison::{Comparison, millis};
use scenario::{
    KEY, Measurement, NODES, PATIENCE, READS_PER_SECOND, Reader, SCENARIOS, Scenario, TABLE,
};

/// Far above a healthy answer, and twice the delay of the slow node.
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(100);

pub fn run(
    machine: Machine,
    duration: Duration,
    plot: Option<&Path>,
    report: &mut Report,
) -> Result<()> {
    let progress = ProgressBar::new(SCENARIOS.len() as u64);
    let mut comparisons = Vec::new();
    for scenario in SCENARIOS {
        let ours = measure(machine, scenario, duration, async |seed| {
            let builder = Alternator::builder().seed(seed);
            let builder = builder.credentials(Credentials::new(ACCESS_KEY_ID, SECRET));
            Ok(builder.connect().await?.sdk_client())
        })?;
        let official =
            measure(machine, scenario, duration, async |seed| official_client(&seed, true, None))?;
        let with_timeout = measure(machine, scenario, duration, async |seed| {
            official_client_with_timeout(&seed, ATTEMPT_TIMEOUT)
        })?;
        comparisons.push(Comparison { scenario, ours, official, with_timeout });
        progress.inc(1);
    }
    progress.finish_and_clear();

    let method = format!(
        "Signed GetItem through `sdk_client()` and through alternator-client 1.0.1, both with \
         default settings: {NODES} nodes, {READS_PER_SECOND} reads a second, open loop, for \
         {duration:?} from the moment of the fault. Each cell gives ours, the official \
         client's, and its figure with attempts limited to {ATTEMPT_TIMEOUT:?}. A read with no answer after {PATIENCE:?} has failed. The targets are ours."
    );
    heading("Faults", &method);
    print(&comparisons, report)?;
    plot.map_or(Ok(()), |file| {
        plot::draw(&comparisons, file).with_context(|| format!("cannot write {}", file.display()))
    })
}

/// On fresh runtimes, so that nothing that one run left hanging burdens the next.
fn measure<R: Reader>(
    machine: Machine,
    scenario: Scenario,
    duration: Duration,
    connect: impl AsyncFnOnce(String) -> Result<R>,
) -> Result<Measurement> {
    let servers =
        machine::runtime_on(Builder::new_multi_thread().worker_threads(1), vec![machine.server])?;
    let connect = async |seed| connect(seed).await.map_err(io::Error::other);
    let measurement =
        machine::runtime()?.block_on(scenario.measure(duration, servers.handle(), connect));
    measurement.with_context(|| scenario.name())
}

fn print(comparisons: &[Comparison], report: &mut Report) -> Result<()> {
    let healthy = comparisons.iter().find(|each| each.scenario == Scenario::Healthy);
    let healthy_p99 = healthy.context("no scenario is free of faults")?.ours.p99;
    let row = |Comparison { scenario, ours, official, with_timeout }: &Comparison| {
        let each =
            |cell: fn(&Measurement) -> String| [ours, official, with_timeout].map(cell).join(" / ");
        let misses = ours.misses(*scenario, healthy_p99);
        let miss =
            (!misses.is_empty()).then(|| format!("{} ({})", scenario.name(), misses.join(", ")));
        vec![
            scenario.name(),
            ours.reads.to_string(),
            each(|seen| seen.failed.to_string()),
            each(|seen| figure(millis(seen.p99))),
            each(|seen| figure(millis(seen.max))),
            each(|seen| format!("{:.2}", seen.attempts)),
            report.record(miss),
        ]
    };
    let header =
        ["Fault", "Reads", "Failed", "p99 ms", "Maximum ms", "Received per read", "Targets"];
    table(&header, &Vec::from_iter(comparisons.iter().map(row)));
    Ok(())
}

impl Reader for aws_sdk_dynamodb::Client {
    async fn read(&self, key: &str) -> bool {
        read_item(self.get_item(), TABLE, KEY, key).await.is_ok()
    }
}

impl Reader for AlternatorClient {
    async fn read(&self, key: &str) -> bool {
        read_item(self.get_item(), TABLE, KEY, key).await.is_ok()
    }
}
