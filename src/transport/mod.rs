//! Reaching one node. Knows nothing of retries.

mod connector;
mod delegated;
mod dial_error;
mod exchange;
mod guarded_io;
mod http1;
#[cfg(feature = "http2")]
mod http2;
mod liveness;
mod needs;
mod protocol;
mod request_body;
mod socket;
mod table;
#[cfg(feature = "tls")]
mod tls;
mod transports;

pub(crate) use connector::Connector;
#[cfg(feature = "reqwest-middleware")]
pub(crate) use delegated::DelegatedReply;
pub(crate) use delegated::{Carrier, Delegate, Delegation, Sending, StackError};
pub(crate) use exchange::AnyExchange;
pub(crate) use http1::{Connection, PoolSettings};
#[cfg(feature = "http2")]
pub(crate) use http2::StreamExchange;
pub(crate) use needs::Needs;
pub(crate) use protocol::DEFAULT_PING_INTERVAL;
pub use protocol::Protocol;
pub use request_body::RequestBody;
pub(crate) use request_body::causes;
#[cfg(feature = "tls")]
pub use tls::Tls;
pub(crate) use transports::Transports;
