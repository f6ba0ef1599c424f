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
mod signals;
mod tls;

pub use run::run;
pub use settings::{Settings, no_settings};
pub use signals::stop_signal;
