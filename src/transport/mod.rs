//! Reaching one node. Knows nothing of retries.

mod connector;
mod http1;
mod liveness;
mod socket;
#[cfg(feature = "tls")]
mod tls;

pub(crate) use connector::Connector;
pub(crate) use http1::{Connection, PooledExchange, Pools};
#[cfg(feature = "tls")]
pub use tls::Tls;
