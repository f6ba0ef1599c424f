//! The test cluster itself, seen through a bare HTTP client.

#![cfg(feature = "testing")]

mod answers;
mod client;
mod faults;
mod membership;
mod placement;
mod store;
#[path = "../common/tables.rs"]
mod tables;
#[cfg(all(feature = "aws-sdk", feature = "compression", feature = "tls"))]
mod wire;
