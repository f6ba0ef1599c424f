//! Replacing the parts of an environment.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::{FutureExt, TryFutureExt};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Environment, Random};

impl Environment {
    /// The real network, clock and randomness.
    pub fn new() -> Self {
        Self::default()
    }

    /// Opens connections with `connect`, in place of TCP.
    #[must_use]
    pub fn connector<F, S>(
        mut self,
        connect: impl Fn(SocketAddr) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = io::Result<S>> + Send + 'static,
        S: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static,
    {
        let boxed = move |address| connect(address).map_ok(|io| Box::new(io) as _).boxed();
        self.connector = Some(Arc::new(boxed));
        self
    }

    /// Looks up host names with `resolve`. It is not asked about IP addresses.
    #[must_use]
    pub fn resolver<F>(mut self, resolve: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Vec<IpAddr>>> + Send + 'static,
    {
        self.resolver = Some(Arc::new(move |host| resolve(host).boxed()));
        self
    }

    /// Reads the date from `now`, for signatures, expiry of keys and `Retry-After`.
    #[must_use]
    pub fn wall_clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.wall_clock = Some(Arc::new(now));
        self
    }

    /// Draws every random choice from `seed`. Clones share one sequence.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.random = Random::seeded(seed);
        self
    }
}
