//! TLS settings, and the handshake with one node.

mod config;
mod key_log;
mod skip_verification;

use std::fmt;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::endpoint::Endpoint;
use crate::environment::Io;
use crate::error::Error;

/// rustls divides this by eight to size its cache, and keeps nothing in a cache of one.
const SESSIONS_PER_NODE: usize = 32;

/// How `https://` nodes are reached, by discovery and by requests alike.
///
/// Without it, they are verified against the system's root certificates. Invalid or
/// contradictory settings are refused when the client is built.
///
/// Needs the feature `tls`.
#[derive(Clone, Default)]
pub struct Tls {
    ca_pems: Vec<Vec<u8>>,
    system_roots: Option<bool>,
    identity: Option<(Vec<u8>, Vec<u8>)>,
    server_name: Option<String>,
    session_resumption: Option<bool>,
    key_log_file: Option<PathBuf>,
    skip_verification: bool,
    ready_made: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// Trusts the system's root certificates, and resumes sessions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses a ready-made configuration. Only [`server_name`](Self::server_name) can be added to
    /// it, and it must not offer HTTP/2.
    pub fn from_rustls(config: impl Into<Arc<ClientConfig>>) -> Self {
        Self { ready_made: Some(config.into()), ..Self::default() }
    }

    /// Trusts the certificate authorities in `pem` instead of the system's. Calls add up.
    #[must_use]
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca_pems.push(pem.into());
        self
    }

    /// Whether to trust the system's roots. By default, only when no [CA](Self::ca_pem) is given.
    #[must_use]
    pub fn system_roots(mut self, trust: bool) -> Self {
        self.system_roots = Some(trust);
        self
    }

    /// Presents a client certificate, with its chain, and proves it with `key`.
    #[must_use]
    pub fn client_certificate_pem(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.identity = Some((chain.into(), key.into()));
        self
    }

    /// Verifies every node's certificate against `name` instead of the node's address.
    /// Discovered nodes are IP addresses, which certificates seldom list.
    #[must_use]
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// Whether to resume sessions, which makes further connections cheaper. On by default.
    #[must_use]
    pub fn session_resumption(mut self, resume: bool) -> Self {
        self.session_resumption = Some(resume);
        self
    }

    /// Appends session secrets to `path` in the format that Wireshark reads. Whoever can read
    /// the file can decrypt the traffic.
    #[must_use]
    pub fn key_log_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.key_log_file = Some(path.into());
        self
    }

    /// Accepts any certificate, so anyone on the network path can pose as a node.
    #[must_use]
    pub fn danger_skip_verification(mut self) -> Self {
        self.skip_verification = true;
        self
    }
}

/// Leaves out the private key.
impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls")
            .field("server_name", &self.server_name)
            .field("client_certificate", &self.identity.is_some())
            .field("skip_verification", &self.skip_verification)
            .finish_non_exhaustive()
    }
}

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

    /// Sessions are filed by server name, which nodes may share though they share no tickets.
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
