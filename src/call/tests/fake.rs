//! A transport whose nodes follow a script, on the paused clock.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::response::Parts;
use http::{HeaderMap, Request, Response};
use http_body::{Body, Frame};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use crate::call::{Exchange, OpenOptions, Transport, TransportError, WriteOptions};
use crate::endpoint::Endpoint;

/// What becomes of one attempt.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Refuse,
    /// No connection comes, and no error.
    Unconnected,
    Break,
    /// A status, after so many milliseconds.
    Answer(u16, u64),
    /// Status 200, and a body that ends with this `outcome` trailer.
    Trailer(&'static str),
}

/// Attempts take the steps in order, whichever node they go to.
#[derive(Default)]
pub(super) struct Fake {
    pub(super) steps: Mutex<VecDeque<Step>>,
    /// The node and the body of each request.
    pub(super) sent: Arc<Mutex<Vec<(Endpoint, u32)>>>,
}

pub(super) struct FakeExchange {
    node: Endpoint,
    step: Step,
    delay: Pin<Box<Sleep>>,
    frames: VecDeque<Frame<Bytes>>,
    sent: Arc<Mutex<Vec<(Endpoint, u32)>>>,
}

impl Transport for Fake {
    type RequestBody = u32;
    type Needs = ();
    type Exchange = FakeExchange;

    fn try_open(&self, _: &Endpoint, _: &(), _: Instant) -> Option<FakeExchange> {
        None
    }

    async fn open(
        &self,
        node: &Endpoint,
        _: &(),
        _: OpenOptions,
    ) -> Result<FakeExchange, TransportError> {
        let step = self.steps.lock().pop_front().expect("more attempts than steps");
        let (mut frames, mut millis) = (VecDeque::from([Frame::data("body".into())]), 0);
        match step {
            Step::Refuse => {
                return Err(TransportError::Connect(io::ErrorKind::ConnectionRefused.into()));
            }
            Step::Unconnected => std::future::pending().await,
            Step::Break => {}
            Step::Answer(_, after) => millis = after,
            Step::Trailer(outcome) => {
                let trailer = ("outcome".parse().unwrap(), outcome.parse().unwrap());
                frames.push_back(Frame::trailers(HeaderMap::from_iter([trailer])));
            }
        }
        let delay = Box::pin(sleep(Duration::from_millis(millis)));
        Ok(FakeExchange { node: node.clone(), step, delay, frames, sent: Arc::clone(&self.sent) })
    }
}

impl Exchange for FakeExchange {
    type RequestBody = u32;

    fn poll_ready(&mut self, _: &mut Context<'_>, _: WriteOptions) -> Poll<()> {
        Poll::Ready(())
    }

    fn send(&mut self, request: Request<u32>) {
        self.sent.lock().push((self.node.clone(), request.into_body()));
    }

    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<Parts, TransportError>> {
        ready!(self.delay.as_mut().poll(context));
        let status = match self.step {
            Step::Answer(status, _) => status,
            Step::Trailer(_) => 200,
            Step::Refuse | Step::Unconnected | Step::Break => {
                let source = "reset".into();
                return Poll::Ready(Err(TransportError::Broken { source, was_idle: false }));
            }
        };
        Poll::Ready(Ok(Response::builder().status(status).body(()).unwrap().into_parts().0))
    }

    fn release(self) {}

    fn time_out(self) {}

    fn round_trip(&self) -> Duration {
        Duration::ZERO
    }
}

impl Body for FakeExchange {
    type Data = Bytes;
    type Error = TransportError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, TransportError>>> {
        Poll::Ready(self.frames.pop_front().map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty()
    }
}
