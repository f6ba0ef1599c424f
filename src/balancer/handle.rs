//! The handle for callers who do their own I/O.

use std::fmt;
use std::sync::Arc;

use super::engine::Engine;
use super::membership::Membership;
use super::stats::Stats;
use crate::balance::{Lease, PickOptions};
use crate::endpoint::Endpoint;
use crate::error::Error;

/// Chooses nodes for requests that you send yourself, with reqwest, tonic or anything else.
///
/// Clones share everything. Dropping the last one ends the background tasks.
///
/// ```
/// use alternator_lb::{Balancer, Endpoint, Outcome, Ring};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), alternator_lb::Error> {
/// let nodes = Endpoint::parse_list("cache-1:8080, cache-2:8080")?;
/// let balancer = Balancer::builder(nodes).strategy(Ring::new()).connect().await?;
///
/// let lease = balancer.pick("product-42")?;
/// println!("GET {}/products/42", lease.endpoint());
/// lease.finish(Outcome::Success);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Balancer(Arc<Owner>);

/// Tasks hold the engine but not its owner, so they cannot keep themselves alive.
struct Owner(Arc<Engine>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Balancer {
    pub(crate) fn owning(engine: Arc<Engine>) -> Self {
        Self(Arc::new(Owner(engine)))
    }

    /// Chooses the node for a request with `key`. Takes no lock and allocates nothing.
    ///
    /// # Errors
    ///
    /// If no node is known, or the balancer was shut down. Unhealthy nodes are no error: when
    /// there are no others, one of them is chosen.
    #[inline]
    pub fn pick(&self, key: impl AsRef<[u8]>) -> Result<Lease, Error> {
        self.pick_avoiding(key, &[])
    }

    /// Chooses the node for a request that has no key.
    ///
    /// # Errors
    ///
    /// As for [`pick`](Self::pick).
    #[inline]
    pub fn pick_any(&self) -> Result<Lease, Error> {
        self.pick_with(PickOptions::new())
    }

    /// Chooses the node for a retry: the best one that is not in `tried`.
    ///
    /// # Errors
    ///
    /// As for [`pick`](Self::pick), and if every node that is not hung has been tried.
    #[inline]
    pub fn pick_avoiding(&self, key: impl AsRef<[u8]>, tried: &[Endpoint]) -> Result<Lease, Error> {
        self.pick_with(PickOptions::new().key(key).avoiding(tried))
    }

    /// Chooses a node as `options` say, such as for a retry without a key, or for a stream.
    ///
    /// ```
    /// use alternator_lb::{Balancer, Endpoint, Error, Lease, PickOptions};
    ///
    /// fn reopen_stream(balancer: &Balancer, tried: &[Endpoint]) -> Result<Lease, Error> {
    ///     balancer.pick_with(PickOptions::new().avoiding(tried).long_running())
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`pick_avoiding`](Self::pick_avoiding).
    #[inline]
    pub fn pick_with(&self, options: PickOptions<'_>) -> Result<Lease, Error> {
        let engine = self.engine();
        engine.check_open()?;
        let lease = engine.pick(&options.0).ok_or_else(|| engine.no_node())?;
        // Only the picks that are timed read the clock, which is often enough.
        lease.timed_from().into_iter().for_each(|now| engine.check_tasks_at(now));
        Ok(lease)
    }

    /// The nodes as they are now, and their changes from here on.
    pub fn membership(&self) -> Membership {
        self.engine().membership()
    }

    /// A snapshot of each node's health and traffic.
    pub fn stats(&self) -> Stats {
        self.engine().stats(&())
    }

    /// Ends the background tasks, for all clones, and waits until they have ended.
    pub async fn shutdown(&self) {
        self.engine().shutdown().await;
    }

    #[inline]
    fn engine(&self) -> &Arc<Engine> {
        &self.0.0
    }
}

impl fmt::Debug for Balancer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Balancer")
            .field("nodes", &self.engine().fleet.members())
            .finish_non_exhaustive()
    }
}
