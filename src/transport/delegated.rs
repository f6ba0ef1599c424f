//! Exchanges that the user's own HTTP stack carries.

use std::future::poll_fn;
use std::mem::DropGuard;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::HOST;
use http::response::Parts;
use http::uri::{self, Authority, PathAndQuery};
use http::{HeaderValue, Request, Response, Uri, Version};
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use super::request_body::{RequestBody, broken};
use crate::body::BoxBody;
use crate::call::TransportError;
use crate::endpoint::{Endpoint, Scheme};
use crate::error::BoxError;

pub(crate) type DelegatedReply = Result<Response<BoxBody>, StackError>;
pub(crate) type Sending = BoxFuture<'static, DelegatedReply>;

/// An error of the user's stack.
pub(crate) struct StackError {
    pub(crate) source: BoxError,
    /// Whether no connection was made, so that the request cannot have run.
    pub(crate) is_connect: bool,
}

/// One attempt's use of the user's stack.
pub(crate) trait Carrier: Send {
    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>>;

    /// The request's URI names its node.
    fn send(self: Box<Self>, request: Request<RequestBody>) -> Sending;
}

/// The user's stack. Each call may bring one of its own.
pub(crate) type Delegate = Arc<dyn Fn() -> Box<dyn Carrier> + Send + Sync>;

/// One call's way through the user's stack.
pub(crate) struct Delegation {
    delegate: Delegate,
    /// What the caller's URI said, before a node took its place.
    wants_tls: bool,
    host: Option<HeaderValue>,
}

impl Delegation {
    /// Leaves only the path and query in `uri`.
    #[inline]
    pub(crate) fn new(delegate: Delegate, uri: &mut Uri) -> Self {
        let wants_tls = uri.scheme() == Some(&uri::Scheme::HTTPS);
        let host = uri.authority().and_then(|it| it.as_str().rsplit('@').next()?.try_into().ok());
        if uri.authority().is_some() {
            *uri = uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/")).into();
        }
        Self { delegate, wants_tls, host }
    }

    #[inline]
    pub(super) fn try_open(&self, node: &Endpoint) -> Option<Box<DelegatedExchange>> {
        let mut carrier = (self.delegate)();
        let polled = carrier.poll_ready(&mut Context::from_waker(Waker::noop()));
        matches!(polled, Poll::Ready(Ok(()))).then(|| self.exchange(node, carrier))
    }

    #[inline]
    fn exchange(&self, node: &Endpoint, carrier: Box<dyn Carrier>) -> Box<DelegatedExchange> {
        let scheme = node.transport();
        let state = match Authority::try_from(&*node.authority()) {
            _ if self.wants_tls && scheme != Scheme::Https => {
                State::Invalid("the URL is https, and the node is listed without TLS".into())
            }
            // The stack may agree on HTTP/2 during a TLS handshake.
            Ok(authority) => {
                let host = self.host.clone().filter(|_| scheme == Scheme::Http);
                State::Unsent(carrier, Address { scheme, authority, host })
            }
            Err(error) => State::Invalid(Box::new(error)),
        };
        Box::new(DelegatedExchange { state: Mutex::new(state) })
    }
}

/// The attempts that wait for a stack which is not ready, as others wait for a connection.
#[derive(Default)]
pub(super) struct Delegated {
    waiters: AtomicUsize,
}

impl Delegated {
    pub(super) async fn open(
        &self,
        node: &Endpoint,
        delegation: &Delegation,
    ) -> Result<Box<DelegatedExchange>, TransportError> {
        self.waiters.fetch_add(1, Relaxed);
        let _waiting = DropGuard::new(&self.waiters, |waiters| _ = waiters.fetch_sub(1, Relaxed));
        let mut carrier = (delegation.delegate)();
        // The stack has not been told of a node yet, so its failure says nothing of one.
        let ready = poll_fn(|context| carrier.poll_ready(context)).await;
        ready.map_err(|source| TransportError::Request { source, was_sent: false })?;
        Ok(delegation.exchange(node, carrier))
    }

    pub(super) fn has_waiters(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }
}

struct Address {
    scheme: Scheme,
    authority: Authority,
    /// For a request that has no `Host` of its own.
    host: Option<HeaderValue>,
}

impl Address {
    fn apply(self, request: &mut Request<RequestBody>) -> Result<(), BoxError> {
        let is_https = self.scheme == Scheme::Https;
        let mut parts = std::mem::take(request.uri_mut()).into_parts();
        parts.scheme = Some(if is_https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP });
        parts.authority = Some(self.authority);
        parts.path_and_query.get_or_insert_with(|| PathAndQuery::from_static("/"));
        *request.uri_mut() = Uri::from_parts(parts)?;
        // HTTP/2 forbids a `Host` that differs from the URI's, and nginx answers 400 to one.
        if request.version() == Version::HTTP_2 || self.scheme == Scheme::H2c {
            request.headers_mut().remove(HOST);
        } else if let Some(host) = self.host {
            request.headers_mut().try_entry(HOST)?.or_try_insert(host)?;
        }
        Ok(())
    }
}

pub(crate) struct DelegatedExchange {
    /// The lock only makes this `Sync`, which the user's future and body need not be.
    state: Mutex<State>,
}

enum State {
    Unsent(Box<dyn Carrier>, Address),
    Invalid(BoxError),
    Sending(Sending),
    Receiving(BoxBody),
    Ended,
}

impl DelegatedExchange {
    #[inline]
    pub(super) fn send(&mut self, mut request: Request<RequestBody>) {
        let state = self.state.get_mut();
        *state = match std::mem::replace(state, State::Ended) {
            State::Unsent(carrier, address) => match address.apply(&mut request) {
                Ok(()) => State::Sending(carrier.send(request)),
                Err(error) => State::Invalid(error),
            },
            other => other,
        };
    }

    #[inline]
    pub(super) fn poll_head(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Parts, TransportError>> {
        let state = self.state.get_mut();
        let State::Sending(sending) = state else {
            return Poll::Ready(Err(match std::mem::replace(state, State::Ended) {
                State::Invalid(source) => TransportError::Request { source, was_sent: false },
                _ => TransportError::Unsent { was_idle: false },
            }));
        };
        let reply = ready!(sending.as_mut().poll(context));
        *state = State::Ended;
        Poll::Ready(match reply {
            Ok(response) => {
                let (head, body) = response.into_parts();
                *state = State::Receiving(body);
                Ok(head)
            }
            Err(StackError { source, is_connect: true }) => {
                Err(TransportError::Connect(std::io::Error::other(Unconnected(source))))
            }
            Err(StackError { source, .. }) => Err(broken(source, false)),
        })
    }
}

/// An `io::Error` shows the sources of what it wraps, but not that error itself.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Unconnected(#[source] BoxError);

impl Body for DelegatedExchange {
    type Data = Bytes;
    type Error = TransportError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, TransportError>>> {
        let state = self.state.get_mut();
        let State::Receiving(body) = state else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(context));
        if frame.is_none() {
            *state = State::Ended;
        }
        Poll::Ready(frame).map_err(|source| broken(source, false))
    }

    fn is_end_stream(&self) -> bool {
        match &*self.state.lock() {
            State::Receiving(body) => body.is_end_stream(),
            State::Sending(_) => false,
            State::Unsent(..) | State::Invalid(_) | State::Ended => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &*self.state.lock() {
            State::Receiving(body) => body.size_hint(),
            _ => SizeHint::default(),
        }
    }
}
