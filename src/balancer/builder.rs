//! Starting a [`Balancer`].

use std::fmt;
use std::sync::Arc;

use super::background::{start, start_lazy, validate};
use super::engine::Engine;
use super::handle::Balancer;
use super::settings::{BalancerSettings, balancer_options};
use crate::balance::Sandbox;
use crate::discovery::Discover;
use crate::endpoint::Endpoint;
use crate::error::Error;

/// Configures a [`Balancer`].
pub struct BalancerBuilder<D> {
    discovery: D,
    settings: BalancerSettings,
}

impl Balancer {
    /// Starts to configure a balancer over the nodes that `discovery` lists.
    #[must_use]
    pub fn builder<D: Discover>(discovery: D) -> BalancerBuilder<D> {
        BalancerBuilder { discovery, settings: BalancerSettings::default() }
    }
}

impl<D: Discover> BalancerBuilder<D> {
    balancer_options!(settings);

    /// Starts the balancer, and returns once the first list of nodes is in.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the first discovery fails or lists no node.
    pub async fn connect(self) -> Result<Balancer, Error> {
        let engine = Engine::new(self.settings)?;
        let balancer = Balancer::owning(Arc::clone(&engine));
        start(&engine, self.discovery, Arc::new(())).await?;
        Ok(balancer)
    }

    /// Starts the balancer without waiting. Picks fail until the first list is in.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or this is called outside a Tokio runtime.
    pub fn connect_lazy(self) -> Result<Balancer, Error> {
        let engine = Engine::new(self.settings)?;
        let balancer = Balancer::owning(Arc::clone(&engine));
        start_lazy(&engine, self.discovery, Arc::new(()))?;
        Ok(balancer)
    }
}

impl BalancerBuilder<Vec<Endpoint>> {
    /// The same balancer on a virtual clock, with randomness drawn from `seed`.
    ///
    /// # Errors
    ///
    /// If a setting is invalid.
    pub fn sandbox(self, seed: u64) -> Result<Sandbox, Error> {
        self.settings.validate()?;
        validate(&self.discovery)?;
        let fits = self.settings.policy.strategy.validate_nodes(&self.discovery);
        fits.map_err(|problem| Error::config("nodes", problem))?;
        let members =
            self.discovery.into_iter().map(|node| self.settings.translation.apply(node)).collect();
        Ok(Sandbox::new(self.settings.policy, members, seed))
    }
}

impl<D> fmt::Debug for BalancerBuilder<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BalancerBuilder").finish_non_exhaustive()
    }
}
