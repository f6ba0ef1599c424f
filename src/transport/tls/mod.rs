//! TLS settings, and the handshake with one node.

mod config;
mod files;
mod key_log;
mod settings;
mod skip_verification;

use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
pub use settings::Tls;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::call::TLS_FAILURE;
use crate::endpoint::Endpoint;
use crate::environment::Io;
use crate::error::{Error, require};

/// rustls divides this by eight to size its cache, and keeps nothing in a cache of one.
const SESSIONS_PER_NODE: usize = 32;

/// A client's TLS configuration.
#[derive(Default)]
pub(super) struct SharedTls {
    /// Filled at the first `https://` node if the user configured nothing, since loading the
    /// system's roots is slow.
    config: OnceLock<Result<Arc<ClientConfig>, Error>>,
    files: Option<files::Files>,
    was_configured: bool,
    /// Resumption is off, or is left to a ready-made configuration.
    keeps_own_resumption: bool,
    server_name: Option<ServerName<'static>>,
}

impl SharedTls {
    pub(super) fn new(settings: &Tls, allows_http2: bool) -> Result<Self, Error> {
        require(
            allows_http2 || !settings.ready_made.as_deref().is_some_and(offers_http2),
            "tls",
            "the configuration offers HTTP/2, and this client speaks HTTP/1.1",
        )?;
        let name = settings.server_name.clone().map(ServerName::try_from).transpose();
        let files = files::Files::load(settings)?;
        let config =
            files.as_ref().map_or_else(|| config::build(settings), |it| Ok(it.config()))?;
        Ok(Self {
            files,
            server_name: name.map_err(|problem| Error::config("tls.server_name", problem))?,
            config: OnceLock::from(Ok(config)),
            was_configured: true,
            keeps_own_resumption: settings.ready_made.is_some()
                || settings.session_resumption == Some(false),
        })
    }

    pub(super) fn or_server_name(mut self, host: Option<&str>) -> Result<Self, Error> {
        if let (None, Some(host)) = (&self.server_name, host) {
            let name = ServerName::try_from(host.to_owned());
            self.server_name = Some(name.map_err(|problem| Error::config("host", problem))?);
        }
        Ok(self)
    }

    pub(super) fn was_configured(&self) -> bool {
        self.was_configured
    }

    pub(super) fn dns_name(&self) -> Option<&str> {
        match &self.server_name {
            Some(ServerName::DnsName(name)) => Some(name.as_ref()),
            _ => None,
        }
    }

    fn config(&self) -> Result<Arc<ClientConfig>, Error> {
        match &self.files {
            Some(files) => Ok(files.config()),
            None => self.config.get_or_init(|| config::build(&Tls::new())).clone(),
        }
    }
}

fn offers_http2(config: &ClientConfig) -> bool {
    config.alpn_protocols.iter().any(|protocol| protocol == b"h2")
}

#[derive(Default)]
pub(super) struct NodeTls(Mutex<Option<Derived>>);

struct Derived {
    shared: Arc<ClientConfig>,
    own: Arc<ClientConfig>,
}

impl NodeTls {
    /// rustls caches sessions by server name. Nodes may share a name but not their tickets.
    /// So each node gets a cache of its own, until the configuration changes.
    fn config(&self, tls: &SharedTls) -> Result<Arc<ClientConfig>, Error> {
        let (shared, derived) = (tls.config()?, &mut *self.0.lock());
        if tls.keeps_own_resumption {
            return Ok(shared);
        }
        derived.take_if(|it| !Arc::ptr_eq(&it.shared, &shared));
        let derive = || {
            let mut own = ClientConfig::clone(&shared);
            own.resumption = Resumption::in_memory_sessions(SESSIONS_PER_NODE);
            Derived { shared, own: Arc::new(own) }
        };
        Ok(Arc::clone(&derived.get_or_insert_with(derive).own))
    }

    pub(super) async fn handshake(
        &self,
        shared: &SharedTls,
        node: &Endpoint,
        io: Box<dyn Io>,
        http2: bool,
    ) -> io::Result<TlsStream<Box<dyn Io>>> {
        let config = self.config(shared).map_err(io::Error::other)?;
        let name = match &shared.server_name {
            Some(name) => name.clone(),
            None => {
                let host = node.host().split_once('%').map_or(node.host(), |(ip, _scope)| ip);
                ServerName::try_from(host.to_owned()).map_err(io::Error::other)?
            }
        };
        let protocols = match (http2, offers_http2(&config)) {
            (true, _) => vec![b"h2".into(), b"http/1.1".into()],
            (false, true) => vec![b"http/1.1".into()],
            (false, false) => config.alpn_protocols.clone(),
        };
        TlsConnector::from(config).with_alpn(protocols).connect(name, io).await.map_err(explain)
    }
}

fn explain(error: io::Error) -> io::Error {
    let mut message = format!("{TLS_FAILURE}: {error}");
    if message.contains("CaUsedAsEndEntity") {
        message += "; the node's certificate is marked as an authority's, as `openssl req -x509` \
                    marks it by default. Make it with `-addext basicConstraints=critical,CA:FALSE` \
                    and `-addext subjectAltName=DNS:<name>`";
    }
    io::Error::new(error.kind(), message)
}
