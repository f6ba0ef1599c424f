//! Connections to one node.

mod connection;
mod connector;
mod driver;
mod pool;
mod socket;
#[cfg(feature = "tls")]
mod tls;

pub(crate) use connection::{Connection, ReadError};
pub(crate) use connector::Connector;
pub(crate) use pool::{Checkout, CheckoutError, Pool};
#[cfg(feature = "tls")]
pub use tls::Tls;
