//! Moving traffic over from an old load balancer, a percentage at a time.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crate::endpoint::Endpoint;
use crate::environment::Random;
use crate::error::{Error, require};

/// Sends a percentage of requests straight to the nodes, and the rest to the old load balancer.
///
/// Requests with a key are split by it, so raising the percentage moves each key once. Keep a
/// clone to change it at run time.
///
/// Each side stands in for the other, at any percentage. The old balancer gets whatever no healthy
/// node can take, and the nodes get what fails there, and all of its share while it is down. It may
/// be plain HTTP when the nodes use TLS.
#[derive(Clone, Debug)]
pub struct Rollout {
    old_balancer: Endpoint,
    percent: Arc<AtomicU8>,
}

impl Rollout {
    /// Starts with nothing going direct.
    pub fn new(old_balancer: Endpoint) -> Self {
        Self { old_balancer, percent: Arc::default() }
    }

    /// Sets the share that goes direct, for this and every clone, from the next request on.
    ///
    /// # Errors
    ///
    /// If `percent` is over 100. The share then stays as it was.
    pub fn set_percent(&self, percent: u8) -> Result<(), Error> {
        require(percent <= 100, "rollout.percent", "it must be from 0 to 100")?;
        self.percent.store(percent, Relaxed);
        Ok(())
    }

    /// The share that goes direct.
    pub fn percent(&self) -> u8 {
        self.percent.load(Relaxed)
    }

    pub(crate) fn old_balancer(&self) -> &Endpoint {
        &self.old_balancer
    }

    pub(super) fn goes_direct(&self, key: Option<u64>, random: &Random) -> bool {
        // A ring places a key by its hash's high bits. The remainder is independent of those, so
        // the keys that go direct are spread over all nodes.
        key.unwrap_or_else(|| random.bits()) % 100 < u64::from(self.percent())
    }
}
