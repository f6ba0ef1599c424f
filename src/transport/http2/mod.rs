//! HTTP/2, where requests share a connection that a task of its own drives.

mod cancellations;
mod connection;
mod driver;
mod exchange;
mod handshake;
mod head;
mod learned_limits;
mod liveness;
mod node_pools;
mod pool;
mod pools;
mod slot;
mod upload;
mod watched_io;

pub(crate) use exchange::StreamExchange;
pub(super) use pools::Pools;
