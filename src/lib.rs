//! Client-side load balancing for ScyllaDB Alternator and for fleets of HTTP services.

#![forbid(unsafe_code)]

#[cfg(feature = "testing")]
pub mod testing;
