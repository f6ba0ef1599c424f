//! Applying a `Config` to each builder.

mod alternator;
mod balancer;
mod builders;
mod client;
#[cfg(feature = "sigv4")]
mod credentials;
mod discovery;
mod reader;
