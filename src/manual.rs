//! Compiles the Rust blocks of the README and the manual as tests.

#[doc = include_str!("../README.md")]
mod readme {}

#[doc = include_str!("../docs/alternator.md")]
mod alternator {}

#[doc = include_str!("../docs/architecture.md")]
mod architecture {}

#[doc = include_str!("../docs/configuration.md")]
mod configuration {}

#[doc = include_str!("../docs/discovery.md")]
mod discovery {}

#[doc = include_str!("../docs/failure-handling.md")]
mod failure_handling {}

#[doc = include_str!("../docs/grpc.md")]
mod grpc {}

#[doc = include_str!("../docs/migrating.md")]
mod migrating {}

#[doc = include_str!("../docs/observability.md")]
mod observability {}

#[doc = include_str!("../docs/routing.md")]
mod routing {}

#[doc = include_str!("../docs/settings.md")]
mod settings {}

#[doc = include_str!("../docs/tables.md")]
mod tables {}

#[doc = include_str!("../docs/testing.md")]
mod testing {}
