//! From settings to a rustls configuration.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::key_log::KeyLogFile;
use super::settings::Tls;
use super::skip_verification::SkipVerification;
use crate::error::{Error, require};

pub(super) fn build(tls: &Tls) -> Result<Arc<ClientConfig>, Error> {
    if let Some(config) = &tls.ready_made {
        let adds_more = !tls.ca_pems.is_empty()
            || tls.system_roots.is_some()
            || tls.identity.is_some()
            || tls.session_resumption.is_some()
            || tls.key_log_file.is_some()
            || tls.skip_verification;
        require(
            !adds_more,
            "tls",
            "only `server_name` can be added to a ready-made configuration",
        )?;
        return Ok(Arc::clone(config));
    }

    // Named here, since the process-wide default depends on the application's features.
    // rustls prefers aws-lc for its post-quantum key exchange, which `Tls::from_rustls` can bring.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()
        .map_err(|problem| Error::config("tls", problem))?;
    let builder = if tls.skip_verification {
        require(
            tls.ca_pems.is_empty() && tls.system_roots != Some(true),
            "tls.danger_skip_verification",
            "it contradicts giving roots to trust",
        )?;
        builder.dangerous().with_custom_certificate_verifier(Arc::new(SkipVerification(provider)))
    } else {
        builder.with_root_certificates(roots(tls)?)
    };
    let mut config = match &tls.identity {
        None => builder.with_no_client_auth(),
        Some((chain, key)) => {
            const NAME: &str = "tls.client_certificate_pem";
            // The parser's own message could quote the key.
            let key = PrivateKeyDer::from_pem_slice(without_bom(key)).map_err(|_| {
                Error::config(NAME, "the key is not an unencrypted private key in PEM form")
            })?;
            builder
                .with_client_auth_cert(certificates(chain, NAME)?, key)
                .map_err(|problem| Error::config(NAME, problem))?
        }
    };
    if tls.session_resumption == Some(false) {
        config.resumption = Resumption::disabled();
    }
    if let Some(path) = &tls.key_log_file {
        let refuse =
            |problem| Error::config("tls.key_log_file", format!("{}: {problem}", path.display()));
        config.key_log = Arc::new(KeyLogFile::open(path).map_err(refuse)?);
    }
    Ok(Arc::new(config))
}

fn roots(tls: &Tls) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for pem in &tls.ca_pems {
        for certificate in certificates(pem, "tls.ca_pem")? {
            roots.add(certificate).map_err(|problem| Error::config("tls.ca_pem", problem))?;
        }
    }
    if tls.system_roots.unwrap_or(tls.ca_pems.is_empty()) {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    require(
        !roots.is_empty(),
        "tls",
        "there is no root certificate to trust; give one with `ca_pem`",
    )?;
    Ok(roots)
}

fn certificates(pem: &[u8], setting: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(without_bom(pem)).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| {
        Error::config(
            setting,
            "expected the text of PEM certificates, starting -----BEGIN CERTIFICATE-----",
        )
    })
}

fn without_bom(text: &[u8]) -> &[u8] {
    text.trim_prefix("\u{feff}".as_bytes())
}
