//! A node's HTTP server.

#[cfg(feature = "compression")]
mod compression;
mod connection;
mod data;
mod forward;
#[cfg(feature = "full-store")]
mod full_store;
mod message;
mod protocol;
mod routes;
#[cfg(feature = "sigv4")]
mod signature;
#[cfg(feature = "tls")]
mod tls;

pub(super) use connection::start;
pub(super) use protocol::Protocol;
