//! The `proxy` subcommand. The `proxy` example shares the files that relay DynamoDB requests.

mod admin;
mod callers;
mod dynamodb;
mod failure;
mod fleet;
mod headers;
mod kubernetes;
mod resends;
mod run;
mod settings;
mod tls;

pub use run::{run, stop_signal};
pub use settings::no_settings;
