//! Runs the real balancing code against simulated pods, on a virtual clock.
//!
//! ```text
//! cargo run --release --example simulate -- --check
//! ```
//!
//! `docs/routing.md` describes the model and the targets.

mod agenda;
mod cache;
mod client;
mod comparison;
mod figures;
mod model;
mod plan;
mod plot;
mod pod;
mod report;
mod run;
mod scenario;
mod shared_ring;
mod trace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::report::Report;
use crate::scenario::Scenario;

/// Compares balancers on 6 and on 100 simulated caches, at up to a million requests per simulated second.
#[derive(Parser)]
struct Options {
    /// The scenarios to run [default: all, or with --check those that have targets]
    scenarios: Vec<Scenario>,
    /// Exit with an error if a target is missed
    #[arg(long)]
    check: bool,
    /// Decides the ring, the requests and their service times
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many independent clients share the traffic [default: 1 to 100, by the case]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1000))]
    clients: Option<u16>,
    /// Write SVG plots to this directory
    #[arg(long, value_name = "DIRECTORY")]
    plots: Option<PathBuf>,
}

fn main() -> ExitCode {
    match simulate(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            eprintln!("error: {problem}");
            ExitCode::FAILURE
        }
    }
}

fn simulate(options: &Options) -> Result<(), String> {
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, and will take many minutes. Use --release.");
    }
    if let Some(directory) = &options.plots {
        std::fs::create_dir_all(directory)
            .map_err(|error| format!("cannot create {}: {error}", directory.display()))?;
    }
    let mut scenarios = options.scenarios.clone();
    if scenarios.is_empty() {
        scenarios.extend(Scenario::value_variants());
        scenarios.retain(|scenario| scenario.has_targets() || !options.check);
    }
    let (mut comparisons, mut missed) = (Vec::new(), 0);
    for scenario in scenarios {
        let comparison =
            comparison::compare(scenario, options.clients.map(usize::from), options.seed);
        let rows =
            comparison.cases.iter().flat_map(|(case, runs)| figures::rows(scenario, case, runs));
        let report = Report { scenario, rows: rows.collect() };
        println!("{report}");
        missed += report.missed_targets();
        comparisons.push(comparison);
    }
    if let Some(directory) = &options.plots {
        plot::draw(&comparisons, directory)
            .map_err(|error| format!("cannot draw in {}: {error}", directory.display()))?;
    }
    if options.check && missed > 0 {
        return Err(format!("targets missed: {missed}"));
    }
    Ok(())
}
