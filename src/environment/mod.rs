//! The one place where the network, the wall clock and randomness enter the library.
//!
//! Elapsed time is read from Tokio's clock, which a test can pause.

mod random;
#[cfg(feature = "testing")]
mod simulated;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, io};

use futures_util::future::BoxFuture;
pub(crate) use random::{Random, mix};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};

/// A byte stream to a node.
pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

/// A new connection. Only a real one has a socket that the kernel can be asked about.
pub(crate) enum Stream {
    Tcp(TcpStream),
    Simulated(Box<dyn Io>),
}

type Hook<In, Out> = Option<Arc<dyn Fn(In) -> BoxFuture<'static, io::Result<Out>> + Send + Sync>>;

/// The network, wall clock and randomness that a client runs on. Each is the real one unless it
/// is replaced.
///
/// With all four replaced, on a runtime whose clock is paused, a whole client runs in a
/// simulation: requests, discovery and probes. [`Dns`](crate::Dns) takes a resolver of its own.
///
/// Needs the feature `testing`.
#[derive(Clone, Default)]
pub struct Environment {
    connector: Hook<SocketAddr, Box<dyn Io>>,
    resolver: Hook<String, Vec<IpAddr>>,
    wall_clock: Option<Arc<dyn Fn() -> SystemTime + Send + Sync>>,
    pub(crate) random: Random,
}

impl Environment {
    pub(crate) async fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        match &self.resolver {
            Some(resolve) if host.parse::<IpAddr>().is_err() => Ok(resolve(host.to_owned())
                .await?
                .into_iter()
                .map(|ip| (ip, port).into())
                .collect()),
            _ => Ok(lookup_host((host, port)).await?.collect()),
        }
    }

    pub(crate) async fn connect(&self, address: SocketAddr) -> io::Result<Stream> {
        if let Some(connect) = &self.connector {
            return connect(address).await.map(Stream::Simulated);
        }
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Stream::Tcp(stream))
    }

    pub(crate) fn wall_time(&self) -> SystemTime {
        self.wall_clock.as_ref().map_or_else(SystemTime::now, |now| now())
    }
}

impl fmt::Debug for Environment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Environment").finish_non_exhaustive()
    }
}
