//! One try at one node.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use http::StatusCode;
use http_body::Body;
use tokio::time::{Instant, sleep_until};

use super::classifier::{Next, Verdict};
use super::dispatcher::Dispatcher;
use super::failure::{Cause, Failure};
use super::job::{Job, RequestSource};
use super::reply::Reply;
use super::streaming::StreamingBody;
use super::transport::{Exchange, Transport, TransportError};
use crate::balance::Lease;
use crate::body::{CollectError, collect};
use crate::error::LONGEST_PERIOD;

/// How long an idempotent write stays on a hung node, in case that is only a pause. Sent again,
/// it could be overtaken by its own first copy.
const WRITE_PATIENCE: Duration = Duration::from_millis(200);
/// The least time between two looks at whether the node has been found hung.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

pub(super) type Attempted<E> = Result<Box<Reply<E>>, Box<Failure<E>>>;

pub(super) struct Attempt<'a, T, R> {
    pub(super) dispatcher: &'a Dispatcher<T>,
    pub(super) job: &'a Job<'a, R>,
    pub(super) started: Instant,
    /// The whole call's.
    pub(super) deadline: Instant,
    pub(super) is_first: bool,
    pub(super) is_last: bool,
}

impl<T: Transport, R: RequestSource<Body = T::RequestBody>> Attempt<'_, T, R> {
    pub(super) async fn run(&self, lease: Lease) -> Attempted<T::Exchange> {
        let cause = loop {
            let mut exchange =
                match self.dispatcher.transport.try_open(lease.endpoint(), self.started) {
                    Some(exchange) => exchange,
                    None => match Box::pin(self.open(&lease)).await {
                        Ok(exchange) => exchange,
                        Err(cause) => break cause,
                    },
                };
            // A first read can simply be retried if its connection turns out to be closed.
            exchange.send(self.job.request.for_attempt(), !(self.is_first && self.job.is_read()));
            let received = tokio::select! {
                biased;
                received = self.receive(&mut exchange, &lease) => received,
                cause = self.give_up(&lease, true) => Err(cause),
            };
            match received {
                Ok((reply, verdict)) => return self.finish(reply, verdict, exchange, lease),
                // The connection was closed while idle, which says nothing of the node.
                Err(Cause::Transport(TransportError::Unsent { was_idle: true }))
                    if self.job.request.is_replayable() => {}
                Err(cause) => break cause,
            }
        };
        Err(Box::new(Failure { node: Arc::clone(lease.node()), cause }))
    }

    async fn open(&self, lease: &Lease) -> Result<T::Exchange, Cause<T::Exchange>> {
        let limit = self.job.connect_timeout.unwrap_or(self.dispatcher.settings.connect_timeout);
        tokio::select! {
            biased;
            cause = self.give_up(lease, false) => Err(cause),
            opened = self.dispatcher.transport.open(lease.endpoint(), limit, None) => {
                opened.map_err(Cause::Transport)
            }
        }
    }

    /// Reads the response, or if it is streamed, its head and what came with that.
    async fn receive(
        &self,
        exchange: &mut T::Exchange,
        lease: &Lease,
    ) -> Result<(Box<Reply<T::Exchange>>, Verdict), Cause<T::Exchange>> {
        let with_head = |head| Reply::new(head, lease.endpoint().clone());
        let reply = poll_fn(|context| exchange.poll_head(context).map_ok(with_head)).await;
        let mut reply = reply.map_err(Cause::Transport)?;
        let (classifier, limit) =
            (self.job.classifier, self.dispatcher.settings.max_response_bytes);
        let mut late_verdict = None;
        if !self.job.is_streamed {
            let on_trailers =
                |trailers: &_| late_verdict = classifier.trailer_classifier()(trailers);
            reply.body =
                collect(exchange, limit, on_trailers).await.map_err(|error| match error {
                    CollectError::TooLarge(limit) => Cause::TooLarge(limit),
                    CollectError::Body(error) => Cause::Transport(error),
                })?;
        } else if exchange
            .size_hint()
            .exact()
            .is_some_and(|size| (1..=limit as u64).contains(&size))
            && let Poll::Ready(Some(frame)) =
                Pin::new(exchange).poll_frame(&mut Context::from_waker(Waker::noop()))
        {
            // A small body usually comes with its head, and then there is nothing to stream.
            reply.body = frame.map_err(Cause::Transport)?.into_data().unwrap_or_default();
        }
        let verdict = late_verdict.unwrap_or_else(|| classifier.classify(&reply.head, &reply.body));
        Ok((reply, verdict))
    }

    /// Completes when the attempt's time is up, or its node is hung and it can go elsewhere.
    async fn give_up(&self, lease: &Lease, was_sent: bool) -> Cause<T::Exchange> {
        let limit = self.job.attempt_timeout.or(self.dispatcher.settings.attempt_timeout);
        let end = limit.map_or(self.deadline, |limit| {
            self.deadline.min(self.started + limit.min(LONGEST_PERIOD))
        });
        let mut now = self.started;
        loop {
            sleep_until(end.min(now + CHECK_INTERVAL.max((now - self.started) / 16))).await;
            now = Instant::now();
            if now >= end {
                return Cause::TimedOut { was_sent };
            }
            if lease.node().aborts_requests.load(Relaxed) && (!was_sent || self.may_move(now)) {
                return Cause::Aborted { was_sent };
            }
        }
    }

    /// Whether a request that was sent may leave its hung node. If so, its retry is paid for.
    fn may_move(&self, now: Instant) -> bool {
        !self.is_last
            && (self.job.is_read() || now - self.started >= WRITE_PATIENCE)
            && self.job.request.is_replayable()
            && self.dispatcher.settings.retry.may_replay(self.job)
            && self.dispatcher.pay_for_retry()
    }

    fn finish(
        &self,
        mut reply: Box<Reply<T::Exchange>>,
        verdict: Verdict,
        exchange: T::Exchange,
        lease: Lease,
    ) -> Attempted<T::Exchange> {
        let failed_node = (verdict.next != Next::Accept).then(|| Arc::clone(lease.node()));
        if failed_node.is_none() {
            lease.succeed();
        }
        // A server that refuses a request unread closes the connection, and may not say so.
        let keeps_connection =
            verdict != Verdict::SHED && reply.head.status != StatusCode::PAYLOAD_TOO_LARGE;
        if self.job.is_streamed && !exchange.is_end_stream() {
            reply.rest = Some(Box::new(StreamingBody {
                exchange: Some(exchange),
                lease,
                permit: None,
                deadline: self.deadline,
                timer: None,
                classify_trailers: self.job.classifier.trailer_classifier(),
                keeps_connection,
                max_bytes: self.dispatcher.settings.max_response_bytes,
                is_idempotent: self.job.is_idempotent(),
            }));
        } else if keeps_connection {
            exchange.release();
        }
        match failed_node {
            None => Ok(reply),
            Some(node) => Err(Box::new(Failure { node, cause: Cause::Reply(verdict, reply) })),
        }
    }
}
