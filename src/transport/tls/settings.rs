//! The user's TLS settings.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::ClientConfig;

/// How `https://` nodes are reached, by discovery and by requests alike.
///
/// Without it, they are verified against the system's root certificates. Invalid or
/// contradictory settings are refused when the client is built.
///
/// Needs the feature `tls`.
#[derive(Clone, Default)]
pub struct Tls {
    pub(super) ca_pems: Vec<Vec<u8>>,
    pub(super) ca_files: Vec<PathBuf>,
    pub(super) identity_files: Option<[PathBuf; 2]>,
    pub(super) system_roots: Option<bool>,
    pub(super) identity: Option<(Vec<u8>, Vec<u8>)>,
    pub(super) server_name: Option<String>,
    pub(super) session_resumption: Option<bool>,
    pub(super) key_log_file: Option<PathBuf>,
    pub(super) skip_verification: bool,
    pub(super) ready_made: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// Trusts the system's root certificates, and resumes sessions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses a ready-made configuration. Only [`server_name`](Self::server_name) can be added to
    /// it. It may offer HTTP/2 only where the [`Protocol`](crate::Protocol) allows that.
    pub fn from_rustls(config: impl Into<Arc<ClientConfig>>) -> Self {
        Self { ready_made: Some(config.into()), ..Self::default() }
    }

    /// Trusts the certificate authorities in `pem` instead of the system's. Calls add up.
    #[must_use]
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca_pems.push(pem.into());
        self
    }

    /// Like [`ca_pem`](Self::ca_pem), from a file that may change. It is read again for each new
    /// connection. While it is missing or malformed, what it last held stays in use.
    #[must_use]
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.ca_files.push(path.into());
        self
    }

    /// Like [`client_certificate_pem`](Self::client_certificate_pem), from files that may change, as
    /// [`ca_file`](Self::ca_file) does.
    #[must_use]
    pub fn client_certificate_files(
        mut self,
        chain: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        (self.identity, self.identity_files) = (None, Some([chain.into(), key.into()]));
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
        (self.identity, self.identity_files) = (Some((chain.into(), key.into())), None);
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
            .field(
                "client_certificate",
                &(self.identity.is_some() || self.identity_files.is_some()),
            )
            .field("skip_verification", &self.skip_verification)
            .finish_non_exhaustive()
    }
}
