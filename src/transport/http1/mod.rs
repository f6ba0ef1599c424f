//! HTTP/1.1, where a connection carries one request at a time.

mod connection;
mod pool;
mod pools;

pub(crate) use connection::Connection;
pub(crate) use pool::PooledExchange;
pub(crate) use pools::Pools;
