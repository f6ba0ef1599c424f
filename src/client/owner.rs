//! A client's lifetime.

use std::fmt;
use std::sync::Arc;

use super::core::Core;
use super::settings::ClientSettings;
use crate::balancer::{self, Balancer, Engine};
use crate::discovery::Discover;
use crate::error::Error;
use crate::transport::Connector;

/// What the public handles hold. Dropping it ends the background tasks and closes the connections.
pub(crate) struct Owner {
    balancer: Balancer,
    core: Arc<Core>,
}

impl Owner {
    /// Returns once the first list is in.
    pub(crate) async fn start(
        settings: ClientSettings,
        connector: Connector,
        discovery: impl Discover,
    ) -> Result<Arc<Self>, Error> {
        let is_delegated = settings.is_delegated;
        let (owner, engine) = Self::new(settings, connector.clone())?;
        balancer::start(&engine, discovery, owner.core.clone()).await?;
        if !is_delegated {
            engine.fleet().members().iter().try_for_each(|node| connector.check(node))?;
        }
        Ok(owner)
    }

    pub(crate) fn start_lazy(
        settings: ClientSettings,
        connector: Connector,
        discovery: impl Discover,
    ) -> Result<Arc<Self>, Error> {
        let (owner, engine) = Self::new(settings, connector)?;
        balancer::start_lazy(&engine, discovery, owner.core.clone())?;
        Ok(owner)
    }

    fn new(
        settings: ClientSettings,
        connector: Connector,
    ) -> Result<(Arc<Self>, Arc<Engine>), Error> {
        let engine = Engine::new(settings.balancer.clone())?;
        let balancer = Balancer::owning(Arc::clone(&engine));
        Ok((Arc::new(Self { balancer, core: Core::new(&engine, settings, connector)? }), engine))
    }

    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.core
    }

    pub(crate) async fn shutdown_within(&self, limit: std::time::Duration) -> bool {
        let is_drained = tokio::time::timeout(limit, self.core.drain()).await.is_ok();
        self.shutdown().await;
        is_drained
    }

    pub(crate) async fn shutdown(&self) {
        self.balancer.shutdown().await;
        self.core.close_pools();
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.core.close_pools();
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.balancer.fmt(f)
    }
}
