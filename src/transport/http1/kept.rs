//! A connection that a pool keeps, and how long it may be used.

use std::time::Duration;

use http::HeaderMap;
use tokio::time::Instant;

use super::connection::Connection;

pub(super) struct Kept {
    pub(super) connection: Connection,
    /// When its last exchange began, or it was opened. The server has seen it idle for no longer.
    pub(super) last_used: Instant,
    /// When its last exchange ended, or it was opened.
    pub(super) proven_at: Instant,
    pub(super) retires_at: Instant,
    pub(super) has_answered: bool,
    /// How long the server keeps it while idle, less a margin. Its first answer tells.
    pub(super) server_timeout: Option<Duration>,
}

impl Kept {
    #[inline]
    pub(super) fn has_expired(&self, now: Instant, idle_timeout: Duration) -> bool {
        now >= self.retires_at
            || now >= self.proven_at + idle_timeout
            || self.server_timeout.is_some_and(|limit| now - self.last_used >= limit)
    }

    pub(super) fn is_proven(&self, since: Option<Instant>) -> bool {
        since.is_none_or(|since| self.proven_at >= since)
    }
}

/// Reads `Keep-Alive: timeout=5`. A request that is sent as that time ends races with the close.
pub(super) fn server_timeout(headers: &HeaderMap) -> Option<Duration> {
    let mut parameters = headers.get("keep-alive")?.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        name.trim().eq_ignore_ascii_case("timeout").then(|| value.trim().parse().ok())?
    })?;
    let timeout = Duration::from_secs(seconds);
    Some(timeout.saturating_sub(Duration::from_secs(1)).max(timeout / 2))
}
