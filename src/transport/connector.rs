//! Opening connections. Requests, probes and discovery all come through here.

use std::io;
use std::net::SocketAddr;
#[cfg(feature = "tls")]
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::guarded_io::GuardedIo;
use super::protocol::Protocol;
use super::socket::{Socket, SocketControl};
#[cfg(feature = "tls")]
use super::tls::{NodeTls, SharedTls};
use crate::endpoint::{Endpoint, Scheme};
use crate::environment::{Environment, Io, Stream};
use crate::error::Error;
use crate::pause;
use crate::race::{self, REDIAL_DELAY};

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
    pub(crate) protocol: Protocol,
    /// A rollout's, which may be plain HTTP although TLS is configured.
    pub(crate) old_balancer: Option<Endpoint>,
    #[cfg(feature = "tls")]
    tls: Arc<SharedTls>,
}

impl Connector {
    pub(crate) fn new(timeout: Duration, environment: Environment) -> Self {
        Self {
            timeout,
            environment,
            protocol: Protocol::Http1,
            old_balancer: None,
            #[cfg(feature = "tls")]
            tls: Arc::default(),
        }
    }

    /// `host` is the server name unless `tls` has one.
    #[cfg(feature = "tls")]
    pub(crate) fn set_tls(
        &mut self,
        tls: Option<&super::Tls>,
        host: Option<&str>,
    ) -> Result<(), Error> {
        let allows_http2 = self.protocol != Protocol::Http1;
        let shared = tls.map(|tls| SharedTls::new(tls, allows_http2)).transpose()?;
        self.tls = Arc::new(shared.unwrap_or_default().or_server_name(host)?);
        Ok(())
    }

    /// Refuses an endpoint that this connector could never reach as asked.
    pub(crate) fn check(&self, endpoint: &Endpoint) -> Result<(), Error> {
        match endpoint.transport() {
            Scheme::H2c if self.protocol == Protocol::Http1 => Err(Error::config(
                "address",
                format!("{endpoint} needs HTTP/2, and this client speaks HTTP/1.1"),
            )),
            #[cfg(not(feature = "tls"))]
            Scheme::Https => {
                Err(Error::config("address", format!("{endpoint} needs the `tls` feature")))
            }
            #[cfg(feature = "tls")]
            Scheme::Http | Scheme::H2c
                if self.tls.was_configured() && self.old_balancer.as_ref() != Some(endpoint) =>
            {
                Err(Error::config(
                    "tls",
                    format!("TLS is configured, but {endpoint} is not an https:// address"),
                ))
            }
            _ => Ok(()),
        }
    }

    /// An HTTP/2 server may refuse a request for another name than the handshake's.
    fn authority(&self, endpoint: &Endpoint) -> String {
        #[cfg(feature = "tls")]
        if let Some(name) = self.tls.dns_name().filter(|_| self.protocol != Protocol::Http1) {
            return format!("{name}:{}", endpoint.port());
        }
        endpoint.authority().into_owned()
    }

    pub(crate) fn dialer(&self, endpoint: &Endpoint) -> Dialer {
        Dialer {
            connector: self.clone(),
            endpoint: endpoint.clone(),
            host: HeaderValue::try_from(self.authority(endpoint))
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
    pub(super) socket: Option<SocketControl>,
    /// How long the network took to connect.
    pub(super) round_trip: Duration,
    /// Whether HTTP/2 was asked for, and the server did not choose otherwise by ALPN.
    #[cfg_attr(not(feature = "http2"), expect(dead_code))]
    pub(super) is_http2: bool,
    /// When the time for connecting ends.
    #[cfg_attr(not(feature = "http2"), expect(dead_code))]
    pub(super) expires_at: Instant,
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

    #[cfg(feature = "http2")]
    pub(super) fn scheme(&self) -> http::uri::Scheme {
        match self.endpoint.transport() {
            Scheme::Https => http::uri::Scheme::HTTPS,
            Scheme::Http | Scheme::H2c => http::uri::Scheme::HTTP,
        }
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
    pub(super) async fn connect(&self, limit: Duration, http2: bool) -> io::Result<Link> {
        self.connector.check(&self.endpoint).map_err(io::Error::other)?;
        let addresses = self.resolve().await?;
        // Addresses that swallow packets must leave time for the others.
        let delay = REDIAL_DELAY.min(limit / addresses.len() as u32);
        let expires_at = Instant::now() + limit;
        let attempts = addresses.into_iter().map(|it| self.connect_to(it, http2, expires_at));
        let error = match pause::timeout(limit, race::first_ok(attempts, delay)).await {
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

    async fn connect_to(
        &self,
        address: SocketAddr,
        http2: bool,
        expires_at: Instant,
    ) -> io::Result<Link> {
        let started = Instant::now();
        let stream = self.connector.environment.connect(address).await?;
        let round_trip = started.elapsed();
        let (io, socket): (Box<dyn Io>, _) = match stream {
            Stream::Tcp(stream) => {
                let (socket, control) = Socket::new(stream);
                (Box::new(GuardedIo::new(socket)), Some(control))
            }
            Stream::Simulated(io) => (Box::new(GuardedIo::new(io)), None),
        };
        let (io, is_http2) = self.secure(io, http2).await?;
        Ok(Link { io, socket, round_trip, is_http2, expires_at })
    }

    async fn secure(&self, io: Box<dyn Io>, http2: bool) -> io::Result<(Box<dyn Io>, bool)> {
        #[cfg(feature = "tls")]
        if self.endpoint.transport() == Scheme::Https {
            let io = self.tls.handshake(&self.connector.tls, &self.endpoint, io, http2).await?;
            let is_http2 = io.get_ref().1.alpn_protocol() == Some(b"h2");
            return Ok((Box::new(io), is_http2));
        }
        Ok((io, http2))
    }
}
