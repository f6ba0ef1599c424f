//! The `alternator-lb` command. It uses only the library's public API.

mod demo;
mod doctor;
mod flags;
mod logs;
mod output;
mod proxy;
mod tour;

use std::num::NonZero;
use std::process::ExitCode;

use alternator_lb::{BoxError, Config, FromSetting};
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use tokio::runtime::{Builder, Runtime};
use tracing::Level;

use self::logs::Logs;

fn command() -> Command {
    let proxy = Command::new("proxy")
        .about("Balances requests over an Alternator cluster, or an HTTP or gRPC fleet");
    let node = Arg::new("node").value_name("URL").help("A node to start from, in place of --seed");
    let doctor = Command::new("doctor")
        .about("Checks an Alternator cluster from here, with the proxy's settings. It only reads")
        .arg(node.value_parser(node_url).conflicts_with("seeds"));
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
    let logs = Logs::start(level);
    let result = runtime().and_then(|runtime| runtime.block_on(run(&matches)));
    logs.finish(&result.as_ref().err().map(|it| format!("error: {it}\n")).unwrap_or_default());
    result.unwrap_or(ExitCode::FAILURE)
}

fn runtime() -> Result<Runtime, BoxError> {
    const THREADS: &str = "TOKIO_WORKER_THREADS";
    let asked = std::env::var(THREADS).ok().filter(|text| !text.trim().is_empty());
    let asked = asked.map(|text| text.trim().parse::<NonZero<u16>>()).transpose();
    let asked = asked.map_err(|_| format!("{THREADS} must be a number from 1 to 65535"))?;
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    // With one core there is nobody to share tasks with, and the simpler scheduler takes less CPU.
    let is_alone = cores == 1 && asked.is_none();
    let mut builder =
        if is_alone { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let threads = asked.map_or(cores, |count| count.get().into());
    Ok(builder.worker_threads(threads).enable_all().build()?)
}

/// The doctor's switches take a value only after `=`, so a word after one arrives here.
fn node_url(text: &str) -> Result<String, &'static str> {
    match bool::from_setting(text) {
        Ok(_) => Err("a switch takes its value after =, as in --token-aware=false"),
        Err(_) => Ok(text.to_owned()),
    }
}

async fn run(matches: &ArgMatches) -> Result<ExitCode, BoxError> {
    let settings =
        |matches| -> Result<Config, BoxError> { flags::read(matches, proxy::no_settings()) };
    match matches.subcommand().expect("clap requires one") {
        ("proxy", matches) => proxy::run(settings(matches)?).await?,
        ("doctor", matches) => {
            let node = matches.get_one::<String>("node").map_or("", String::as_str);
            let config = settings(matches)?.with("seeds", node)?;
            if config.get::<String>("seeds")?.is_some() {
                proxy::Settings::of(&config)?;
            }
            return Ok(doctor::run(&config, doctor::Key::Checked).await);
        }
        (_, matches) => demo::run(demo::Options::from_arg_matches(matches)?).await?,
    }
    Ok(ExitCode::SUCCESS)
}
