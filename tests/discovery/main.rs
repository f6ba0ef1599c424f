//! How the list of nodes is found and kept fresh.

#[path = "../common/mod.rs"]
mod common;

mod cadence;
