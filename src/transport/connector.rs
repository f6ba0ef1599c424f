//! Opening connections. Requests, probes and discovery all come through here.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::guarded_io::GuardedIo;
use super::socket::{SharedSocket, Socket};
#[cfg(feature = "tls")]
use super::tls::{NodeTls, SharedTls};
use crate::endpoint::{Endpoint, Scheme};
use crate::environment::{Environment, Io, Stream};
use crate::error::Error;
use crate::race::{self, NEXT_ADDRESS_DELAY};

/// Long enough for a resolver to give up on one name server, after 5 s, and ask the next.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(8);
/// The result of a lookup that took this long is reused, so that not every connection waits.
const SLOW_LOOKUP: Duration = Duration::from_millis(100);
const SLOW_LOOKUP_TTL: Duration = Duration::from_secs(30);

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
            addresses: Mutex::new(None),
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
    /// How long the network took to connect.
    pub(super) round_trip: Duration,
}

/// Opens connections to one node.
pub(crate) struct Dialer {
    connector: Connector,
    endpoint: Endpoint,
    host: HeaderValue,
    /// Addresses to use without a lookup, and until when.
    addresses: Mutex<Option<(Vec<SocketAddr>, Instant)>>,
    #[cfg(feature = "tls")]
    tls: NodeTls,
}

impl Dialer {
    /// The node's `Host` header.
    pub(crate) fn host(&self) -> &HeaderValue {
        &self.host
    }

    /// Has the next connection go to `address`, one of those that the node's name has.
    pub(crate) fn at(self, address: SocketAddr) -> Self {
        *self.addresses.lock() = Some((vec![address], Instant::now() + SLOW_LOOKUP_TTL));
        self
    }

    /// The node's addresses. There is at least one.
    pub(crate) async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let start = Instant::now();
        let known = self.addresses.lock().clone();
        if let Some((addresses, _)) = known.filter(|&(_, expiry)| start < expiry) {
            return Ok(addresses);
        }
        let lookup = self.connector.environment.resolve(self.endpoint.host(), self.endpoint.port());
        let addresses = timeout(LOOKUP_TIMEOUT, lookup).await.map_err(|_| {
            let message = format!("the name lookup had no answer within {LOOKUP_TIMEOUT:?}");
            io::Error::new(io::ErrorKind::TimedOut, message)
        })??;
        if addresses.is_empty() {
            return Err(io::Error::other("the name has no address"));
        }
        if start.elapsed() >= SLOW_LOOKUP {
            *self.addresses.lock() = Some((addresses.clone(), Instant::now() + SLOW_LOOKUP_TTL));
        }
        Ok(addresses)
    }

    /// Resolves the name, then connects and shakes hands within `limit`.
    pub(super) async fn connect(&self, limit: Duration) -> io::Result<Link> {
        self.connector.check(&self.endpoint).map_err(io::Error::other)?;
        let addresses = self.resolve().await?;
        // Addresses that swallow packets must leave time for the others.
        let delay = NEXT_ADDRESS_DELAY.min(limit / addresses.len() as u32);
        let attempts = addresses.into_iter().map(|address| self.connect_to(address));
        let error = match timeout(limit, race::first_ok(attempts, delay)).await {
            Ok(Ok(link)) => return Ok(link),
            Ok(Err(mut errors)) => errors.pop().expect("there is at least one address"),
            Err(_) => {
                io::Error::new(io::ErrorKind::TimedOut, format!("no connection within {limit:?}"))
            }
        };
        // The name may have moved.
        *self.addresses.lock() = None;
        Err(error)
    }

    async fn connect_to(&self, address: SocketAddr) -> io::Result<Link> {
        let started = Instant::now();
        let stream = self.connector.environment.connect(address).await?;
        let round_trip = started.elapsed();
        let (io, socket): (Box<dyn Io>, _) = match stream {
            Stream::Tcp(stream) => {
                let socket = Socket::new(stream);
                let shared = socket.share();
                (Box::new(GuardedIo::new(socket)), Some(shared))
            }
            Stream::Simulated(io) => (Box::new(GuardedIo::new(io)), None),
        };
        Ok(Link { io: self.secure(io).await?, socket, round_trip })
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
