//! Nodes that die, hang and crawl; retries, budgets, hedges and overload.

mod calls;
mod classifier;
#[path = "../common/mod.rs"]
mod common;
mod connections;
mod defaults;
mod fan_out;
mod faults;
mod health;
mod health_checks;
mod hedging;
mod http_retries;
mod late_requests;
mod limits;
mod observability;
mod overload;
mod rollout;
#[cfg(feature = "aws-sdk")]
mod sdk_overload;
mod service;
mod settings;
mod simulated;
mod stale_connections;
mod workload;
mod write_safety;
