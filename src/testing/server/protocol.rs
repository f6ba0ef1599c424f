//! The HTTP settings that all nodes share.

use std::io;

use super::forward;
use crate::testing::error::invalid_input;

#[derive(Default)]
pub(in crate::testing) struct Protocol {
    pub ignore_filters: bool,
    pub upstream: Option<String>,
    /// Keeps the store at `upstream` running, if it is our own. It is only ever dropped, so no
    /// panic can leave it half changed.
    #[cfg(feature = "full-store")]
    pub full_store: Option<std::panic::AssertUnwindSafe<tokio::sync::oneshot::Sender<()>>>,
    pub system_page_size: Option<usize>,
    #[cfg(feature = "tls")]
    pub tls: super::tls::Settings,
    /// Secrets by access key id.
    #[cfg(feature = "sigv4")]
    pub secrets: std::collections::HashMap<String, String>,
}

impl Protocol {
    pub fn check(&self) -> io::Result<()> {
        if self.system_page_size == Some(0) {
            return Err(invalid_input("the system tables' page size must be at least 1"));
        }
        self.upstream.as_deref().map(forward::address).transpose().map(drop)
    }

    pub fn scheme(&self) -> &'static str {
        #[cfg(feature = "tls")]
        if self.tls.identity.is_some() {
            return "https";
        }
        "http"
    }
}
