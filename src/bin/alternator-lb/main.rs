//! The `alternator-lb` command. It uses only the library's public API.

mod demo;
mod doctor;
mod flags;
mod proxy;
mod tour;

use std::process::ExitCode;

use alternator_lb::{BoxError, Config};
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use tokio::runtime::{Builder, Runtime};
use tracing::Level;

fn command() -> Command {
    let proxy = Command::new("proxy")
        .about("Balances requests over an Alternator cluster, or an HTTP or gRPC fleet");
    let doctor = Command::new("doctor")
        .about("Checks an Alternator cluster from here, with the proxy's settings. It only reads")
        .arg(Arg::new("node").value_name("URL").help("A node to start from, in place of --seed"));
    Command::new("alternator-lb")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommands([proxy, doctor].map(|command| flags::add_to(command, &proxy::no_settings())))
        .subcommand(demo::Options::augment_args(Command::new("demo")))
}

fn main() -> ExitCode {
    let matches = command().get_matches();
    // The doctor makes a client for each node, and their routine logs would bury its report.
    let level = if matches.subcommand_name() == Some("doctor") { Level::WARN } else { Level::INFO };
    let logs = tracing_subscriber::fmt().with_max_level(level);
    logs.with_ansi(false).with_writer(std::io::stderr).init();
    runtime().and_then(|runtime| runtime.block_on(run(&matches))).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

/// With one core there is nobody to share tasks with, and the simpler scheduler takes less CPU.
fn runtime() -> Result<Runtime, BoxError> {
    let is_alone = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1)
        && std::env::var_os("TOKIO_WORKER_THREADS").is_none();
    let mut builder =
        if is_alone { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    Ok(builder.enable_all().build()?)
}

async fn run(matches: &ArgMatches) -> Result<ExitCode, BoxError> {
    let settings =
        |matches| -> Result<Config, BoxError> { flags::read(matches, proxy::no_settings()) };
    match matches.subcommand().expect("clap requires one") {
        ("proxy", matches) => proxy::run(settings(matches)?).await?,
        ("doctor", matches) => {
            let node = matches.get_one::<String>("node").map_or("", String::as_str);
            let config = settings(matches)?.with("seeds", node)?;
            return Ok(doctor::run(&config, doctor::Key::Checked).await);
        }
        (_, matches) => demo::run(demo::Options::from_arg_matches(matches)?).await?,
    }
    Ok(ExitCode::SUCCESS)
}
