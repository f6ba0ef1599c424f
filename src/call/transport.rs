//! What a call needs from the layer that reaches the nodes.

use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::response::Parts;
use http_body::Body;
use tokio::time::Instant;

use crate::endpoint::Endpoint;
use crate::error::{AttemptKind, BoxError};

/// How the message of a [`TransportError::Connect`] says that the node was reached, but TLS failed.
pub(crate) const TLS_FAILURE: &str = "TLS handshake failed";

/// Opens exchanges with nodes. It never chooses a node, and never sends anything twice.
pub(crate) trait Transport: Send + Sync + 'static {
    type RequestBody;
    /// What a request may insist on, such as a version of HTTP.
    type Needs: Sync;
    type Exchange: Exchange<RequestBody = Self::RequestBody>;

    /// An exchange that takes no waiting, if there is one.
    fn try_open(
        &self,
        node: &Endpoint,
        needs: &Self::Needs,
        now: Instant,
    ) -> Option<Self::Exchange>;

    /// Waits for an exchange. Nothing has been sent yet, so this is safe to cancel.
    fn open(
        &self,
        node: &Endpoint,
        needs: &Self::Needs,
        options: OpenOptions,
    ) -> impl Future<Output = Result<Self::Exchange, TransportError>> + Send;

    /// Notes that a request to `node` is late, so that a connection which has been silent for as
    /// long may be dead.
    fn note_late(&self, _node: &Endpoint, _waited: Duration) {}

    /// Whether requests wait for a connection to `node` that a cancelled exchange would close.
    fn has_waiters(&self, _node: &Endpoint) -> bool {
        false
    }

    /// Whether requests wait for `node` because it has all the connections that it may have.
    fn is_exhausted(&self, _node: &Endpoint) -> bool {
        false
    }
}

/// What a request that waits for an exchange asks of it.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "http2"), expect(dead_code))]
pub(crate) struct OpenOptions {
    pub(crate) connect_timeout: Duration,
    /// A kept connection will do only if an exchange that began on it after this time has ended well.
    pub(crate) proven_since: Option<Instant>,
    /// Whether a new connection may carry it before the server has said anything.
    pub(crate) may_precede_handshake: bool,
    /// Set in panic mode, when the request has no working node to move to.
    pub(crate) is_last_resort: bool,
}

/// How a request is to be written.
#[derive(Clone, Copy)]
pub(crate) struct WriteOptions {
    /// Asks for more care not to write it to a connection that has just closed, which would leave
    /// its outcome unknown.
    pub(crate) checks_liveness: bool,
    /// Asks to let the tasks that are ready run first.
    pub(crate) yields: bool,
}

/// Carries one request and its response, whose body it is. It may hold a whole connection, or one
/// stream of a connection that requests share. Dropping it cancels the request.
pub(crate) trait Exchange:
    Body<Data = Bytes, Error = TransportError> + Unpin + Send + Sync + 'static
{
    type RequestBody;

    /// Waits for the request's turn to be written.
    fn poll_ready(&mut self, context: &mut Context<'_>, options: WriteOptions) -> Poll<()>;

    /// Hands over the request, which may have run from then on.
    fn send(&mut self, request: Request<Self::RequestBody>);

    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<Parts, TransportError>>;

    /// Lets the connection serve other requests, if the response has arrived whole.
    fn release(self);

    /// Ends an exchange that went unanswered for so long that its connection may be dead.
    fn time_out(self);

    /// How long the network took to open the connection, which is one round trip.
    fn round_trip(&self) -> Duration;
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TransportError {
    #[error("every connection is in use")]
    Busy,
    #[error("cannot connect: {0}")]
    Connect(#[source] io::Error),
    /// This machine has run out of something, such as file descriptors.
    #[error("cannot connect: {0}")]
    Local(#[source] io::Error),
    #[error("the connection closed before the request was written")]
    Unsent { was_idle: bool },
    /// With `was_idle`, the server may simply have closed an idle connection as we reused it.
    #[error("{source}")]
    Broken { source: BoxError, was_idle: bool },
    #[cfg_attr(not(feature = "http2"), expect(dead_code))]
    #[error("the server refused the stream")]
    Refused,
    /// We closed the connection, and the server may still be at work on the request.
    #[cfg_attr(not(feature = "http2"), expect(dead_code))]
    #[error("the connection did not answer a ping")]
    Silent,
    /// The request is malformed, or its body failed.
    #[error("{source}")]
    Request { source: BoxError, was_sent: bool },
}

impl TransportError {
    pub(super) fn kind(&self) -> AttemptKind {
        match self {
            Self::Connect(_) => AttemptKind::Connect,
            Self::Busy | Self::Local(_) => AttemptKind::LocalLimit,
            Self::Unsent { .. } | Self::Broken { .. } | Self::Refused | Self::Silent => {
                AttemptKind::Interrupted
            }
            Self::Request { .. } => AttemptKind::Request,
        }
    }

    /// Moves the underlying error out, and leaves one that says nothing.
    pub(super) fn take_source(&mut self) -> Option<BoxError> {
        match self {
            Self::Connect(error) | Self::Local(error) => {
                Some(std::mem::replace(error, error.kind().into()).into())
            }
            Self::Broken { source, .. } | Self::Request { source, .. } => {
                Some(std::mem::replace(source, "".into()))
            }
            Self::Busy | Self::Unsent { .. } | Self::Refused | Self::Silent => None,
        }
    }
}
