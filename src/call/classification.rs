//! The user's own word on what a reply means.

use std::sync::Arc;

use http::response::Parts;

use super::classifier::{Blame, Next, Verdict};
use crate::balance::Lease;

pub(crate) type UserClassifier = Arc<dyn Fn(&Parts) -> Classification + Send + Sync>;

/// What a reply means for its node and its request. See
/// [`ClientBuilder::classify`](crate::ClientBuilder::classify).
///
/// Whatever it says, the caller gets the last reply as it came.
///
/// ```
/// use alternator_lb::Classification;
///
/// fn classify(head: &http::response::Parts) -> Classification {
///     let meaning = match head.status.as_u16() {
///         // The origin has failed, and would fail behind any other cache too.
///         500 => Classification::request_fault(),
///         _ => Classification::by_status(),
///     };
///     match head.headers.get("x-cache") {
///         Some(result) => meaning.cache_miss(result != "HIT"),
///         None => meaning,
///     }
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Classification {
    verdict: Option<Verdict>,
    retry: Option<bool>,
    is_miss: Option<bool>,
}

impl Classification {
    /// What the client makes of the reply without a classifier.
    pub fn by_status() -> Self {
        Self::default()
    }

    /// The node did its job, and the request is not retried.
    pub fn success() -> Self {
        Self::of(Verdict::ANSWERED)
    }

    /// The reply counts against the node's health, and the request is retried on another.
    pub fn node_fault() -> Self {
        Self::of(Verdict::FAILED)
    }

    /// The request would fail anywhere. It is not retried, and the node's health is untouched.
    pub fn request_fault() -> Self {
        Self::of(Verdict::new(Blame::Nobody, true, Next::GiveUp))
    }

    fn of(verdict: Verdict) -> Self {
        Self { verdict: Some(verdict), ..Self::default() }
    }

    /// Whether the request is retried, whoever is at fault. A retry still has to be safe to
    /// [replay](crate::Replay), and within the limits of [`Retry`](crate::Retry).
    #[must_use]
    pub fn retry(mut self, retry: bool) -> Self {
        self.retry = Some(retry);
        self
    }

    /// Whether the node had to ask its origin. This feeds its
    /// [hit ratio](crate::NodeStats::hit_ratio), and a miss is never taken for slowness.
    #[must_use]
    pub fn cache_miss(mut self, is_miss: bool) -> Self {
        self.is_miss = Some(is_miss);
        self
    }

    /// Notes a hit or miss on `lease`, and amends the protocol's own verdict.
    pub(super) fn apply(self, usual: Verdict, lease: &mut Lease) -> Verdict {
        if let Some(is_miss) = self.is_miss {
            lease.note_cache_miss(is_miss);
        }
        let verdict = self.verdict.unwrap_or(usual);
        let next = match (self.retry, verdict.next) {
            (Some(true), Next::Accept | Next::GiveUp) => Next::Retry,
            (Some(false), next) if next != Next::Accept => Next::GiveUp,
            (_, next) => next,
        };
        Verdict { next, ..verdict }
    }
}
