//! Reaching one node. Knows nothing of retries.

mod connector;
mod guarded_io;
mod http1;
mod liveness;
mod socket;
#[cfg(feature = "tls")]
mod tls;

pub(crate) use connector::Connector;
pub(crate) use http1::{Connection, PoolSettings, PooledExchange, Pools};
#[cfg(feature = "tls")]
pub use tls::Tls;
