//! A node's TLS configuration.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::testing::error::invalid_input;

/// PEM text, as the caller gave it.
#[derive(Default)]
pub(in crate::testing) struct Settings {
    /// The certificate chain and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    pub client_authority: Option<Vec<u8>>,
}

impl Settings {
    /// Each acceptor has its own session cache: as with real servers, a session resumes only on
    /// the node that began it, and not after a restart.
    pub fn acceptor(&self) -> io::Result<Option<TlsAcceptor>> {
        let Some((chain, key)) = &self.identity else {
            return match self.client_authority {
                Some(_) => Err(invalid_input("client certificates need TLS to be configured")),
                None => Ok(None),
            };
        };
        #[allow(deprecated, reason = "a loopback test server needs no post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = match &self.client_authority {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(authority) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(authority, "client authority")?);
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                    .build()
                    .map_err(|error| unusable("client authority", error))?
            }
        };
        let chain = certificates(chain, "certificate")?;
        // The parser's error may quote the key.
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| unusable("private key", "no PEM private key found"))?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|config| {
                config.with_client_cert_verifier(verifier).with_single_cert(chain, key)
            })
            .map_err(|error| unusable("certificate or key", error))?;
        Ok(Some(Arc::new(config).into()))
    }
}

fn certificates(pem: &[u8], role: &str) -> io::Result<Vec<CertificateDer<'static>>> {
    let parsed = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    parsed.filter(|all| !all.is_empty()).ok_or_else(|| unusable(role, "no PEM certificate found"))
}

fn unusable(role: &str, cause: impl Display) -> io::Error {
    invalid_input(format!("unusable TLS {role}: {cause}"))
}
