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
mod model;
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

use crate::model::World;
use crate::report::Report;
use crate::scenario::Scenario;

/// Compares balancers on 100 simulated pods, at a million requests per simulated second.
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
    /// How many independent clients share the traffic
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u16).range(1..=1000))]
    clients: u16,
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
    let scenarios = match options.scenarios.as_slice() {
        [] if options.check => Scenario::WITH_TARGETS,
        [] => Scenario::value_variants(),
        chosen => chosen,
    };
    let world = World::new(options.seed, options.clients.into());
    let mut missed = 0;
    for comparison in scenario::compare(scenarios, &world) {
        let report = Report::new(&comparison);
        println!("{report}");
        missed += report.missed_targets();
        if let Some(directory) = &options.plots {
            plot::draw(&comparison, directory)
                .map_err(|error| format!("cannot draw in {}: {error}", directory.display()))?;
        }
    }
    if options.check && missed > 0 {
        return Err(format!("targets missed: {missed}"));
    }
    Ok(())
}
