//! Exchanges that the user's own HTTP stack carries.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::response::Parts;
use http::uri::{self, PathAndQuery};
use http::{Request, Uri};
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use super::request_body::{Delegate, RequestBody, Sending, StackError, broken};
use crate::body::BoxBody;
use crate::call::TransportError;
use crate::endpoint::{Endpoint, Scheme};
use crate::error::BoxError;

pub(crate) struct DelegatedExchange {
    node: Endpoint,
    /// The lock only makes this `Sync`, which the user's future and body need not be.
    state: Mutex<State>,
}

enum State {
    Unsent,
    Invalid(BoxError),
    Sending(Sending),
    Receiving(BoxBody),
}

impl DelegatedExchange {
    pub(super) fn new(node: &Endpoint) -> Self {
        Self { node: node.clone(), state: Mutex::new(State::Unsent) }
    }

    pub(super) fn send(&mut self, request: Request<RequestBody>) {
        *self.state.get_mut() = self.start(request).map_or_else(State::Invalid, State::Sending);
    }

    fn start(&self, mut request: Request<RequestBody>) -> Result<Sending, BoxError> {
        let Delegate(send) = request.body_mut().delegate.take().ok_or("no service carries it")?;
        let mut parts = std::mem::take(request.uri_mut()).into_parts();
        let is_https = self.node.transport() == Scheme::Https;
        parts.scheme = Some(if is_https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP });
        parts.authority = Some(self.node.authority().try_into()?);
        parts.path_and_query.get_or_insert(PathAndQuery::from_static("/"));
        *request.uri_mut() = Uri::from_parts(parts)?;
        Ok(send(request))
    }

    pub(super) fn poll_head(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Parts, TransportError>> {
        let state = self.state.get_mut();
        let State::Sending(sending) = state else {
            return Poll::Ready(Err(match std::mem::replace(state, State::Unsent) {
                State::Invalid(source) => TransportError::Request { source, was_sent: false },
                _ => TransportError::Unsent { was_idle: false },
            }));
        };
        let reply = ready!(sending.as_mut().poll(context));
        *state = State::Unsent;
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
            *state = State::Unsent;
        }
        Poll::Ready(frame).map_err(|source| broken(source, false))
    }

    fn is_end_stream(&self) -> bool {
        match &*self.state.lock() {
            State::Receiving(body) => body.is_end_stream(),
            State::Sending(_) => false,
            State::Unsent | State::Invalid(_) => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &*self.state.lock() {
            State::Receiving(body) => body.size_hint(),
            _ => SizeHint::default(),
        }
    }
}
