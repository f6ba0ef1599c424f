//! HTTP/1.1, where a connection carries one request at a time.

mod connection;
mod dials;
mod exchange;
mod kept;
mod pool;
mod pools;

pub(crate) use connection::Connection;
pub(crate) use exchange::PooledExchange;
pub(crate) use pool::PoolSettings;
pub(crate) use pools::Pools;
