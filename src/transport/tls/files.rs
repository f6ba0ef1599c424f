//! A configuration whose certificates are in files that may change.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::ClientConfig;

use super::config;
use super::settings::Tls;
use crate::error::Error;
use crate::small_file;

pub(super) struct Files {
    settings: Tls,
    /// What the files held when they were last read, and the last good configuration.
    latest: Mutex<(Vec<Vec<u8>>, Arc<ClientConfig>)>,
}

impl Files {
    /// `None` if the settings name no file.
    pub(super) fn load(settings: &Tls) -> Result<Option<Self>, Error> {
        let contents = read(settings)?;
        if contents.is_empty() {
            return Ok(None);
        }
        let config = build(settings, &contents)?;
        Ok(Some(Self { settings: settings.clone(), latest: Mutex::new((contents, config)) }))
    }

    /// Reading the files costs far less than the handshake that follows.
    pub(super) fn config(&self) -> Arc<ClientConfig> {
        let contents = read(&self.settings);
        let (last_read, config) = &mut *self.latest.lock();
        if contents.as_deref().unwrap_or_default() != *last_read {
            *last_read = contents.clone().unwrap_or_default();
            match contents.and_then(|contents| build(&self.settings, &contents)) {
                Ok(new) => *config = new,
                Err(error) => tracing::warn!(%error, "keeping the last good TLS files"),
            }
        }
        Arc::clone(config)
    }
}

/// The authorities' files, and then the client's chain and key.
fn read(settings: &Tls) -> Result<Vec<Vec<u8>>, Error> {
    let read = |path: &PathBuf| {
        small_file::read(path)
            .map_err(|error| Error::config("tls", format!("{}: {error}", path.display())))
    };
    settings.ca_files.iter().chain(settings.identity_files.iter().flatten()).map(read).collect()
}

fn build(settings: &Tls, contents: &[Vec<u8>]) -> Result<Arc<ClientConfig>, Error> {
    let (mut settings, (authorities, identity)) =
        (settings.clone(), contents.split_at(settings.ca_files.len()));
    settings.ca_pems.extend_from_slice(authorities);
    if let [chain, key] = identity {
        settings.identity = Some((chain.clone(), key.clone()));
    }
    config::build(&settings)
}
