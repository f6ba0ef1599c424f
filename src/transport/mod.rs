//! Connections to one node.

mod alarm;
mod connection;
mod connector;
mod driver;
mod pool;
mod roll_call;
mod sending;
mod socket;
#[cfg(feature = "tls")]
mod tls;

pub(crate) use alarm::Alarm;
pub(crate) use connection::{Connection, ReadError};
pub(crate) use connector::Connector;
pub(crate) use pool::{Checkout, CheckoutError, Line, Pool};
#[cfg(feature = "tls")]
pub use tls::Tls;
