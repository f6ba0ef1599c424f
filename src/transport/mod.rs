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
mod protocol;
mod request_body;
mod socket;
mod table;
#[cfg(feature = "tls")]
mod tls;
mod transports;

pub(crate) use connector::Connector;
pub(crate) use exchange::AnyExchange;
pub(crate) use http1::{Connection, PoolSettings};
#[cfg(feature = "http2")]
pub(crate) use http2::StreamExchange;
pub use protocol::Protocol;
pub use request_body::RequestBody;
pub(crate) use request_body::{Delegate, DelegatedReply, StackError, causes};
#[cfg(feature = "tls")]
pub use tls::Tls;
pub(crate) use transports::Transports;
