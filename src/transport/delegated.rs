//! Exchanges that the user's own HTTP stack carries.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::response::Parts;
use http::uri::{self, Authority, PathAndQuery};
use http::{Request, Uri};
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use super::request_body::{Delegate, RequestBody, Sending, StackError, broken};
use crate::body::BoxBody;
use crate::call::TransportError;
use crate::endpoint::{Endpoint, Scheme};
use crate::error::BoxError;

pub(crate) struct DelegatedExchange {
    /// The lock only makes this `Sync`, which the user's future and body need not be.
    state: Mutex<State>,
}

enum State {
    Unsent(uri::Scheme, Authority),
    Invalid(BoxError),
    Sending(Sending),
    Receiving(BoxBody),
    Ended,
}

impl DelegatedExchange {
    pub(super) fn new(node: &Endpoint) -> Self {
        let is_https = node.transport() == Scheme::Https;
        let scheme = if is_https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP };
        let state = match Authority::try_from(&*node.authority()) {
            Ok(authority) => State::Unsent(scheme, authority),
            Err(error) => State::Invalid(Box::new(error)),
        };
        Self { state: Mutex::new(state) }
    }

    #[inline]
    pub(super) fn send(&mut self, mut request: Request<RequestBody>) {
        let state = self.state.get_mut();
        *state = match std::mem::replace(state, State::Ended) {
            State::Unsent(scheme, authority) => match address(&mut request, scheme, authority) {
                Ok(Delegate(send)) => State::Sending(send(request)),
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

/// Puts the node in the request's URI, and returns the stack that is to carry it.
fn address(
    request: &mut Request<RequestBody>,
    scheme: uri::Scheme,
    authority: Authority,
) -> Result<Delegate, BoxError> {
    let mut parts = std::mem::take(request.uri_mut()).into_parts();
    (parts.scheme, parts.authority) = (Some(scheme), Some(authority));
    parts.path_and_query.get_or_insert_with(|| PathAndQuery::from_static("/"));
    *request.uri_mut() = Uri::from_parts(parts)?;
    Ok(request.body_mut().delegate.take().ok_or("no service carries it")?)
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
