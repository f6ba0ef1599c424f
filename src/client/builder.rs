//! Starting a [`Client`].

use std::fmt;

use super::handle::Client;
use super::owner::Owner;
use super::service_options::service_options;
use super::settings::{ClientSettings, client_options};
use crate::balancer::balancer_options;
use crate::discovery::Discover;
use crate::error::Error;
use crate::sync::StripedArc;
use crate::transport::Protocol;

/// Configures a [`Client`].
pub struct ClientBuilder<D> {
    discovery: D,
    settings: ClientSettings,
}

impl Client {
    /// Starts to configure a client for the nodes that `discovery` lists.
    #[must_use]
    pub fn builder<D: Discover>(discovery: D) -> ClientBuilder<D> {
        ClientBuilder { discovery, settings: ClientSettings::default() }
    }
}

impl<D: Discover> ClientBuilder<D> {
    balancer_options!(settings.balancer);
    client_options!(settings);
    service_options!(settings);

    /// Which version of HTTP is spoken. The default is [`Protocol::Http1`].
    #[must_use]
    pub fn protocol(mut self, protocol: Protocol) -> Self {
        self.settings.protocol = protocol;
        self
    }

    /// Starts the client, and returns once the first list of nodes is in.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the first discovery fails or lists no node.
    pub async fn connect(self) -> Result<Client, Error> {
        let connector = self.settings.connector()?;
        Owner::start(self.settings, connector, self.discovery)
            .await
            .map(StripedArc::new)
            .map(Client)
    }

    /// Starts the client without waiting. Requests wait for the first list, up to their deadline.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or this is called outside a Tokio runtime.
    pub fn connect_lazy(self) -> Result<Client, Error> {
        let connector = self.settings.connector()?;
        Owner::start_lazy(self.settings, connector, self.discovery).map(StripedArc::new).map(Client)
    }
}

impl<D> fmt::Debug for ClientBuilder<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").finish_non_exhaustive()
    }
}
