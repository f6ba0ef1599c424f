//! The choice between HTTP/1.1 and HTTP/2.

use std::time::Duration;

/// A gRPC server allows one ping in five minutes, unless it is configured otherwise.
pub(crate) const DEFAULT_PING_INTERVAL: Duration = Duration::from_secs(310);

/// Which version of HTTP is spoken to the nodes. A request for an `Upgrade` through a
/// [`Channel`](crate::Channel) always uses HTTP/1.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// HTTP/1.1 only. `h2c://` nodes are refused.
    Http1,
    /// HTTP/2 only: by ALPN on `https://` nodes, and by prior knowledge on the others.
    ///
    /// Needs the feature `http2`.
    #[cfg(feature = "http2")]
    Http2,
    /// What the node chooses by ALPN on `https://`, HTTP/2 on `h2c://`, and HTTP/1.1 on `http://`.
    /// gRPC calls through a [`Channel`](crate::Channel) use HTTP/2 on all three.
    ///
    /// Needs the feature `http2`.
    #[cfg(feature = "http2")]
    Auto,
}
