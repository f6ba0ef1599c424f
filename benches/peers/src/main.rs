//! Measures `alternator-lb` beside its peers, and prints Markdown. Linux only.

mod contest;
mod faults;
mod machine;
mod membership;
mod memory;
mod picking;
mod report;
mod requests;
mod samples;
mod server;
mod soak;
mod stopwatch;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{Parser, Subcommand, ValueEnum, value_parser};

use contest::Contest;
use machine::Machine;
use report::Report;

/// Measures alternator-lb beside its peers. It needs two cores, and little else running.
#[derive(Parser)]
#[command(name = "run", args_conflicts_with_subcommands = true)]
struct Arguments {
    /// The groups to run. By default, all.
    groups: Vec<Group>,
    /// Exit with status 1 if a target is missed. The last line says which.
    #[arg(long, global = true)]
    check: bool,
    /// How many turns each contender gets.
    #[arg(long, default_value_t = 41, value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of a turn, in milliseconds.
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(10..=10_000))]
    turn: u64,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Runs one contender by itself, for profiling.
    Alone {
        group: Group,
        /// Its name in the group's table.
        contender: String,
        #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=600))]
        seconds: u64,
        /// Records it with perf into this file, leaving out the server and the warm-up.
        #[arg(long, value_name = "FILE")]
        perf: Option<PathBuf>,
        /// Records call graphs too.
        #[arg(long, requires = "perf")]
        call_graph: bool,
    },
    /// Runs this library and the official client through the faults of the chaos example.
    Faults {
        /// How long each fault lasts.
        #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=60))]
        seconds: u64,
        /// Writes a plot of the comparison to this SVG file.
        #[arg(long, value_name = "FILE")]
        plot: Option<PathBuf>,
    },
    /// Checks that memory, tasks and file descriptors stay flat while nodes come and go.
    Soak {
        #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(8..=86_400))]
        seconds: u64,
    },
    #[command(hide = true)]
    Serve(server::Options),
    #[command(hide = true)]
    Weigh(memory::Fleet),
}

#[derive(Clone, Copy, ValueEnum)]
enum Group {
    /// A ring lookup, beside pingora-ketama and the hash alone.
    Lookup,
    /// A whole pick and release.
    Pick,
    /// The same from two threads.
    PickThreads,
    /// A membership change at 1,000 nodes.
    Membership,
    /// A request over a service that answers from memory, beside tower's balancer.
    OwnCost,
    /// The same from two threads.
    OwnCostThreads,
    /// Unary gRPC through `Channel`, beside tonic's balancer.
    Grpc,
    /// Typed tables beside `call` and the official client.
    Tables,
    /// `Client` beside hyper.
    Client,
    /// One `Client` on two threads, beside one for each.
    ClientThreads,
    /// `call` and `sdk_client` beside the official client and the plain SDK.
    Dynamo,
    /// Key affinity and token routing with a small item.
    Routing,
    /// The same with an item of 400 KB.
    RoutingLarge,
    /// Requests over TLS.
    Tls,
    /// Requests on a runtime with two threads.
    Threads,
    /// Memory per node.
    Memory,
    /// The proxy beside HAProxy and nginx, which must be on PATH.
    Sidecar,
}

impl Group {
    fn contest(self, machine: Machine) -> Result<Contest> {
        match self {
            Self::Lookup => picking::lookup(),
            Self::Pick => picking::pick(),
            Self::PickThreads => picking::pick_from_two_threads(machine),
            Self::Membership => membership::contest(machine),
            Self::OwnCost => requests::own_cost(),
            Self::OwnCostThreads => requests::own_cost_on_two_threads(machine),
            Self::Grpc => requests::unary_grpc(machine),
            Self::Sidecar => requests::sidecar(machine),
            Self::Tables => requests::tables(machine),
            Self::Client => requests::client(machine),
            Self::ClientThreads => requests::client_on_two_threads(machine),
            Self::Dynamo => requests::dynamo(machine),
            Self::Routing => requests::routing(machine),
            Self::RoutingLarge => requests::routing_large(machine),
            Self::Tls => requests::tls(machine),
            Self::Threads => requests::threads(machine),
            Self::Memory => bail!("the memory group has no contenders"),
        }
    }
}

fn main() -> ExitCode {
    run(Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("The measurement failed: {error:#}");
        ExitCode::from(2)
    })
}

fn run(arguments: Arguments) -> Result<ExitCode> {
    let mut report = Report::default();
    match &arguments.command {
        Some(Command::Serve(options)) => return server::serve(options).map(|()| ExitCode::SUCCESS),
        Some(Command::Weigh(fleet)) => return fleet.print_weight().map(|()| ExitCode::SUCCESS),
        Some(Command::Alone { group, contender, seconds, perf, call_graph }) => {
            let time = Duration::from_secs(*seconds);
            let contest = group.contest(prepare()?)?;
            contest.run_alone(contender, time, perf.as_deref(), *call_graph)?;
            return Ok(ExitCode::SUCCESS);
        }
        Some(Command::Faults { seconds, plot }) => {
            faults::run(prepare()?, Duration::from_secs(*seconds), plot.as_deref(), &mut report)?;
        }
        Some(Command::Soak { seconds }) => soak::run(prepare()?, *seconds, &mut report)?,
        None => compare(&arguments, &mut report)?,
    }
    let all_met = report.conclude();
    Ok(ExitCode::from(u8::from(arguments.check && !all_met)))
}

fn compare(arguments: &Arguments, report: &mut Report) -> Result<()> {
    let Arguments { groups, rounds, turn, .. } = arguments;
    let groups = if groups.is_empty() { Group::value_variants() } else { groups };
    if groups.iter().any(|group| matches!(group, Group::Sidecar)) {
        requests::require_proxies()?;
    }
    let machine = prepare()?;
    println!(
        "Contenders take turns of {turn} ms for {rounds} rounds. A figure is the median of the \
         rounds, with their quartiles in brackets. A ratio is taken within each round.\n"
    );
    groups.iter().try_for_each(|group| match group {
        Group::Memory => memory::run(machine, report),
        _ => group.contest(machine)?.run(*rounds, Duration::from_millis(*turn), report),
    })
}

fn prepare() -> Result<Machine> {
    ensure!(!cfg!(debug_assertions), "this is a debug build; use benches/peers/run");
    for name in ["http_proxy", "https_proxy", "all_proxy"] {
        let is_set = |name: &str| std::env::var_os(name).is_some();
        ensure!(
            !is_set(name) && !is_set(&name.to_uppercase()),
            "the AWS SDK would send its requests to `{name}`; use benches/peers/run"
        );
    }
    let machine = Machine::claim()?;
    println!("{}\n", machine.describe()?);
    Ok(machine)
}
