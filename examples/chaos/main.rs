//! Runs 2,000 reads a second against five nodes while they die, hang and crawl.
//!
//! ```sh
//! cargo run --release --features testing --example chaos
//! ```

mod scenario;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use alternator_lb::{Alternator, LeastLatency, LeastLoaded, RequestOptions, Ring, RoundRobin};
use clap::{Parser, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use scenario::{KEY, Reader, SCENARIOS, Scenario, TABLE};
use serde_json::{Value, json};

/// Measures reads under each kind of fault, on a cluster inside this process.
#[derive(Parser)]
struct Arguments {
    /// How nodes are chosen.
    #[arg(long, value_enum, default_value_t = Strategy::RoundRobin)]
    strategy: Strategy,
    /// How long each fault lasts.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
    /// Exit with an error if a target is missed.
    #[arg(long)]
    check: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Strategy {
    RoundRobin,
    Ring,
    LeastLoaded,
    LeastLatency,
}

impl Strategy {
    async fn connect(self, seed: String) -> io::Result<Alternator> {
        let builder = Alternator::builder().seed(seed);
        let builder = match self {
            Self::RoundRobin => builder.strategy(RoundRobin::new()),
            Self::Ring => builder.strategy(Ring::new()),
            Self::LeastLatency => builder.strategy(LeastLatency::new()),
            Self::LeastLoaded => builder.strategy(LeastLoaded::new()),
        };
        builder.connect().await.map_err(io::Error::other)
    }
}

impl Reader for Alternator {
    async fn read(&self, key: &str) -> bool {
        let request = json!({"TableName": TABLE, "Key": {KEY: {"S": key}}});
        let reply: Result<Value, _> =
            self.call_with("GetItem", &request, RequestOptions::new().key(key)).await;
        reply.is_ok()
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<ExitCode> {
    let arguments = Arguments::parse();
    let servers =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let all_met = run(&arguments, servers.handle()).await;
    servers.shutdown_background();
    Ok(if all_met? || !arguments.check { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn run(arguments: &Arguments, servers: &tokio::runtime::Handle) -> io::Result<bool> {
    let style =
        ProgressStyle::with_template("{bar:24} {pos}/{len} {msg}").map_err(io::Error::other)?;
    let progress = ProgressBar::new(SCENARIOS.len() as u64).with_style(style);
    let duration = Duration::from_secs(arguments.seconds);
    let (mut rows, mut healthy_p99, mut all_met) = (Vec::new(), Duration::ZERO, true);
    for scenario in SCENARIOS {
        progress.set_message(scenario.name());
        let seen = scenario
            .measure(duration, servers, async |seed| arguments.strategy.connect(seed).await)
            .await?;
        if scenario == Scenario::Healthy {
            healthy_p99 = seen.p99;
        }
        let misses = seen.misses(scenario, healthy_p99);
        all_met &= misses.is_empty();
        let millis = |time: Duration| time.as_secs_f64() * 1e3;
        rows.push(format!(
            "| {:24} | {:>6} | {:>6} | {:>7.2} | {:>7.1} | {:>8.3} | {:>10.1}% | {} |",
            scenario.name(),
            seen.reads,
            seen.failed,
            millis(seen.p99),
            millis(seen.max),
            seen.attempts,
            100.0 * seen.least_share,
            if misses.is_empty() {
                "met".to_owned()
            } else {
                format!("MISSED: {}", misses.join(", "))
            },
        ));
        progress.inc(1);
    }
    progress.finish_and_clear();
    println!(
        "| Fault                    |  Reads | Failed |  p99 ms |  Max ms | Attempts | Least share | Targets |"
    );
    println!(
        "|--------------------------|-------:|-------:|--------:|--------:|---------:|------------:|---------|"
    );
    println!("{}", rows.join("\n"));
    Ok(all_met)
}
