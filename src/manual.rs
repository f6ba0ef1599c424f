//! Compiles the Rust blocks of the README and the manual as tests.

#[doc = include_str!("../README.md")]
mod readme {}

#[doc = include_str!("../docs/failure-handling.md")]
mod failure_handling {}

#[doc = include_str!("../docs/observability.md")]
mod observability {}
