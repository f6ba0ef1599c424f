//! TLS settings, and the handshake with one node.

mod config;
mod key_log;
mod settings;
mod skip_verification;

use std::io;
use std::sync::{Arc, OnceLock};

use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
pub use settings::Tls;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::endpoint::Endpoint;
use crate::environment::Io;
use crate::error::Error;

/// rustls divides this by eight to size its cache, and keeps nothing in a cache of one.
const SESSIONS_PER_NODE: usize = 32;

/// A client's TLS configuration.
#[derive(Default)]
pub(super) struct SharedTls {
    /// Filled at the first `https://` node if the user configured nothing, since loading the
    /// system's roots is slow.
    config: OnceLock<Result<Arc<ClientConfig>, Error>>,
    was_configured: bool,
    /// Resumption is off, or is left to a ready-made configuration.
    keeps_own_resumption: bool,
    server_name: Option<ServerName<'static>>,
}

impl SharedTls {
    pub(super) fn new(settings: &Tls) -> Result<Self, Error> {
        let name = settings.server_name.clone().map(ServerName::try_from).transpose();
        Ok(Self {
            server_name: name.map_err(|problem| Error::config("tls.server_name", problem))?,
            config: OnceLock::from(Ok(config::build(settings)?)),
            was_configured: true,
            keeps_own_resumption: settings.ready_made.is_some()
                || settings.session_resumption == Some(false),
        })
    }

    pub(super) fn was_configured(&self) -> bool {
        self.was_configured
    }

    /// rustls caches sessions by server name. Nodes may share a name but not their tickets.
    /// So each node gets a cache of its own.
    fn config_for_one_node(&self) -> Result<Arc<ClientConfig>, Error> {
        let shared = self.config.get_or_init(|| config::build(&Tls::new())).clone()?;
        if self.keeps_own_resumption {
            return Ok(shared);
        }
        let mut own = ClientConfig::clone(&shared);
        own.resumption = Resumption::in_memory_sessions(SESSIONS_PER_NODE);
        Ok(Arc::new(own))
    }
}

#[derive(Default)]
pub(super) struct NodeTls(OnceLock<Result<Arc<ClientConfig>, Error>>);

impl NodeTls {
    pub(super) async fn handshake(
        &self,
        shared: &SharedTls,
        node: &Endpoint,
        io: Box<dyn Io>,
    ) -> io::Result<TlsStream<Box<dyn Io>>> {
        let config = self
            .0
            .get_or_init(|| shared.config_for_one_node())
            .clone()
            .map_err(io::Error::other)?;
        let name = match &shared.server_name {
            Some(name) => name.clone(),
            None => {
                let host = node.host().split_once('%').map_or(node.host(), |(ip, _scope)| ip);
                ServerName::try_from(host.to_owned()).map_err(io::Error::other)?
            }
        };
        let explain = |error: io::Error| {
            io::Error::new(error.kind(), format!("TLS handshake failed: {error}"))
        };
        TlsConnector::from(config).connect(name, io).await.map_err(explain)
    }
}
