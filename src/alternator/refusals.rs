//! The count of refused signatures, which no retry or ejection would otherwise show.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::wire::{Refusal, RefusalKind};
use crate::client::HttpReply;
use crate::log_limit::LogLimit;

pub(super) struct RefusedSignatures {
    count: AtomicU64,
    log_limit: LogLimit,
}

impl RefusedSignatures {
    pub(super) fn new() -> Self {
        Self { count: AtomicU64::new(0), log_limit: LogLimit::new(5, Duration::from_secs(60)) }
    }

    pub(super) fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Counts and logs `reply` if it refuses a signature, and says whether it does.
    #[cold]
    pub(super) fn note(&self, reply: &HttpReply) -> bool {
        let refusal =
            Refusal::read(&reply.body).filter(|it| it.kind() == RefusalKind::Unauthenticated);
        let Some(Refusal { name, .. }) = refusal else { return false };
        self.count.fetch_add(1, Relaxed);
        if let Some(suppressed) = self.log_limit.admit() {
            let node = reply.delivery.endpoint();
            tracing::warn!(%node, cause = name, suppressed, "the server refused the key or the signature");
        }
        true
    }
}
