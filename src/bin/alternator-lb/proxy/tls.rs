//! TLS for callers, from files that may change.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use alternator_lb::BoxError;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpStream;
use tokio_rustls::{Accept, TlsAcceptor};

type Contents = [Vec<u8>; 2];

pub struct Certificate {
    /// The chain's and the key's.
    files: [PathBuf; 2],
    /// What they held when they were last read, and the last good configuration.
    latest: Mutex<(Contents, TlsAcceptor)>,
}

impl Certificate {
    pub fn load(files: [PathBuf; 2]) -> Result<Self, BoxError> {
        let contents = read(&files)?;
        let acceptor =
            acceptor(&contents).map_err(|error| format!("{}: {error}", files[0].display()))?;
        Ok(Self { files, latest: Mutex::new((contents, acceptor)) })
    }

    pub fn accept(&self, stream: TcpStream) -> Accept<TcpStream> {
        let (last_read, current) = &mut *self.latest.lock();
        if let Some(contents) = read(&self.files).ok().filter(|it| it != last_read) {
            match acceptor(&contents) {
                Ok(new) => *current = new,
                Err(error) => {
                    tracing::warn!(%error, "keeping the listener's last good certificate")
                }
            }
            *last_read = contents;
        }
        current.accept(stream)
    }
}

fn read([chain, key]: &[PathBuf; 2]) -> io::Result<Contents> {
    let read = |path: &PathBuf| {
        let text = std::fs::read_to_string(path);
        let text =
            text.map_err(|error| io::Error::other(format!("{}: {error}", path.display())))?;
        io::Result::Ok(text.trim_start_matches('\u{feff}').into())
    };
    Ok([read(chain)?, read(key)?])
}

fn acceptor([chain, key]: &Contents) -> Result<TlsAcceptor, BoxError> {
    // The parser's own message could quote the key.
    let key =
        PrivateKeyDer::from_pem_slice(key).map_err(|_| "its key is not an unencrypted PEM key")?;
    #[allow(deprecated, reason = "the library uses this provider too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>()?, key)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}
