//! The record of one failed attempt.

use std::error::Error as StdError;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use http::StatusCode;

use crate::endpoint::Endpoint;

/// One failed try at one node.
///
/// As a [`std::error::Error`], its `source()` is the error of the network, TLS or HTTP, if any.
#[derive(Clone, Debug)]
pub struct Attempt {
    endpoint: Endpoint,
    kind: AttemptKind,
    cause: String,
    may_have_run: bool,
    /// It is only ever read, so a panic cannot leave it half changed.
    source: Option<Arc<AssertUnwindSafe<Box<dyn StdError + Send + Sync>>>>,
}

/// How an [`Attempt`] failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AttemptKind {
    /// The name lookup, the connection or the TLS handshake failed.
    Connect,
    /// No connection could be had for a reason on this side: every one that is allowed was in
    /// use, or the machine is out of descriptors.
    LocalLimit,
    /// The connection closed or broke.
    Interrupted,
    /// The attempt's time, or the call's, ran out.
    Timeout,
    /// The node was found to be hung, and the request left it.
    Hung,
    /// The response is over the size limit.
    TooLarge,
    /// The node answered with a failure.
    Status(StatusCode),
    /// The request is malformed, or its own body failed.
    Request,
}

impl Attempt {
    pub(crate) fn new(
        endpoint: Endpoint,
        kind: AttemptKind,
        cause: String,
        may_have_run: bool,
    ) -> Self {
        Self { endpoint, kind, cause, may_have_run, source: None }
    }

    pub(crate) fn with_source(mut self, source: Option<Box<dyn StdError + Send + Sync>>) -> Self {
        self.source = source.map(|source| Arc::new(AssertUnwindSafe(source)));
        self
    }

    /// The node that was tried.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// What went wrong.
    pub fn kind(&self) -> AttemptKind {
        self.kind
    }

    /// What went wrong, in words.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// Whether the node may have executed the request.
    pub fn may_have_run(&self) -> bool {
        self.may_have_run
    }

    /// The error of the network, TLS or HTTP behind the failure, such as a [`std::io::Error`].
    pub fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.source.as_deref().map(|source| &*source.0 as _)
    }
}

impl fmt::Display for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.endpoint, self.cause)
    }
}

impl StdError for Attempt {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Self::source(self)
    }
}
