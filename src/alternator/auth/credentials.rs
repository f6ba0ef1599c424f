//! A key with which to sign requests.

use std::fmt;
use std::time::SystemTime;

/// An access key. In Alternator the key's id is a role's name, and the secret is that role's
/// salted password hash.
///
/// `Debug` shows neither the secret nor the session token.
///
/// Needs the feature `sigv4`.
#[derive(Clone)]
pub struct Credentials {
    pub(super) access_key_id: String,
    pub(super) secret: String,
    pub(super) session_token: Option<String>,
    pub(super) expires_at: Option<SystemTime>,
}

impl Credentials {
    /// A key that does not expire.
    pub fn new(access_key_id: impl Into<String>, secret: impl Into<String>) -> Self {
        Self {
            access_key_id: access_key_id.into(),
            secret: secret.into(),
            session_token: None,
            expires_at: None,
        }
    }

    /// Sends `token` as `X-Amz-Security-Token`, which temporary AWS keys need. Alternator does
    /// not read it.
    #[must_use]
    pub fn session_token(mut self, token: impl Into<String>) -> Self {
        self.session_token = Some(token.into());
        self
    }

    /// When a key that came from a provider stops working. The provider is asked for the next
    /// one halfway there.
    #[must_use]
    pub fn expires_at(mut self, time: SystemTime) -> Self {
        self.expires_at = Some(time);
        self
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("access_key_id", &self.access_key_id)
            .field("expires_at", &self.expires_at)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_shows_no_secret() {
        let shown = format!("{:#?}", Credentials::new("role", "hush").session_token("hush"));
        assert!(shown.contains("role") && !shown.contains("hush"), "{shown}");
    }
}
