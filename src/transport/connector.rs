//! Opening connections. Requests, probes and discovery all come through here.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio::time::timeout;

use super::socket::{SharedSocket, Socket};
#[cfg(feature = "tls")]
use super::tls::{NodeTls, SharedTls};
use crate::endpoint::{Endpoint, Scheme};
use crate::environment::{Environment, Io, Stream};
use crate::error::Error;

/// What all of a client's connections have in common.
#[derive(Clone)]
pub(crate) struct Connector {
    pub(crate) timeout: Duration,
    pub(crate) environment: Environment,
    #[cfg(feature = "tls")]
    tls: Arc<SharedTls>,
}

impl Connector {
    pub(crate) fn new(timeout: Duration, environment: Environment) -> Self {
        Self {
            timeout,
            environment,
            #[cfg(feature = "tls")]
            tls: Arc::default(),
        }
    }

    #[cfg(feature = "tls")]
    pub(crate) fn with_tls(mut self, tls: &super::Tls) -> Result<Self, Error> {
        self.tls = Arc::new(SharedTls::new(tls)?);
        Ok(self)
    }

    /// Refuses an endpoint that this connector could never reach as asked.
    pub(crate) fn check(&self, endpoint: &Endpoint) -> Result<(), Error> {
        match endpoint.transport() {
            Scheme::H2c => Err(Error::config(
                "address",
                format!("{endpoint} needs HTTP/2, and this client speaks HTTP/1.1"),
            )),
            #[cfg(not(feature = "tls"))]
            Scheme::Https => {
                Err(Error::config("address", format!("{endpoint} needs the `tls` feature")))
            }
            #[cfg(feature = "tls")]
            Scheme::Http if self.tls.was_configured() => Err(Error::config(
                "tls",
                format!("TLS is configured, but {endpoint} is not an https:// address"),
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn dialer(&self, endpoint: &Endpoint) -> Dialer {
        Dialer {
            connector: self.clone(),
            endpoint: endpoint.clone(),
            host: HeaderValue::try_from(endpoint.authority())
                .expect("a parsed host is printable ASCII"),
            #[cfg(feature = "tls")]
            tls: NodeTls::default(),
        }
    }
}

/// A stream to a node, ready for HTTP.
pub(super) struct Link {
    pub(super) io: Box<dyn Io>,
    /// What `io` runs on, unless it is simulated.
    pub(super) socket: Option<Arc<SharedSocket>>,
}

/// Opens connections to one node.
pub(crate) struct Dialer {
    connector: Connector,
    endpoint: Endpoint,
    host: HeaderValue,
    #[cfg(feature = "tls")]
    tls: NodeTls,
}

impl Dialer {
    /// The node's `Host` header.
    pub(crate) fn host(&self) -> &HeaderValue {
        &self.host
    }

    /// Resolves the name, connects and shakes hands, all within `limit`.
    pub(super) async fn connect(&self, limit: Duration) -> io::Result<Link> {
        self.connector.check(&self.endpoint).map_err(io::Error::other)?;
        let connect = async {
            let (io, socket): (Box<dyn Io>, _) = match self.open_stream(limit).await? {
                Stream::Tcp(stream) => {
                    let socket = Socket::new(stream);
                    let shared = socket.share();
                    (Box::new(socket), Some(shared))
                }
                Stream::Simulated(io) => (io, None),
            };
            Ok(Link { io: self.secure(io).await?, socket })
        };
        let timed_out =
            |_| io::Error::new(io::ErrorKind::TimedOut, format!("no connection within {limit:?}"));
        timeout(limit, connect).await.map_err(timed_out)?
    }

    async fn open_stream(&self, limit: Duration) -> io::Result<Stream> {
        let environment = &self.connector.environment;
        let addresses = environment.resolve(self.endpoint.host(), self.endpoint.port()).await?;
        // One address that swallows packets must leave time for the others.
        let each = limit / addresses.len().clamp(1, 4) as u32;
        let mut failure = io::Error::other("the name has no address");
        for address in addresses {
            match timeout(each, environment.connect(address))
                .await
                .unwrap_or_else(|late| Err(late.into()))
            {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn secure(&self, io: Box<dyn Io>) -> io::Result<Box<dyn Io>> {
        #[cfg(feature = "tls")]
        if self.endpoint.transport() == Scheme::Https {
            return Ok(Box::new(
                self.tls.handshake(&self.connector.tls, &self.endpoint, io).await?,
            ));
        }
        Ok(io)
    }
}
