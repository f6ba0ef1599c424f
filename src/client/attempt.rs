//! One try at one node.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, select};
use http::StatusCode;
use http_body::Body;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::body::Stream;
use super::dialect::Verdict;
use super::dispatcher::Dispatcher;
use super::failure::{Cause, Failure};
use super::job::Job;
use super::reply::Reply;
use crate::balance::Lease;
use crate::error::LONGEST_PERIOD;
use crate::transport::{Checkout, CheckoutError, Pool, ReadError};

/// How long an idempotent write stays on a hung node, in case that is only a pause. Sent again,
/// it could be overtaken by its own first copy.
const WRITE_PATIENCE: Duration = Duration::from_millis(200);

/// Less than it takes to find a node hung.
const UNWATCHED: Duration = Duration::from_millis(20);

/// Boxed, since it passes through several layers.
pub(super) type Attempted = Result<Box<Reply>, Box<Failure>>;

#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub(super) dispatcher: &'a Dispatcher,
    pub(super) job: &'a Job<'a>,
    pub(super) started: Instant,
    /// The whole call's.
    pub(super) deadline: Instant,
    pub(super) is_first: bool,
    pub(super) is_last: bool,
}

impl Attempt<'_> {
    pub(super) async fn run(self, lease: Lease) -> Attempted {
        let_others_run().await;
        let limit = self.job.attempt_timeout.or(self.dispatcher.settings.attempt_timeout);
        let deadline = limit.map_or(self.deadline, |limit| {
            self.deadline.min(self.started + limit.min(LONGEST_PERIOD))
        });
        let pool = self.dispatcher.pool(lease.node());
        // A first read can simply be retried if its connection turns out to be closed.
        let ask_kernel = !(self.is_first && self.job.is_read());
        let checkout = match pool.reuse(ask_kernel) {
            Some(checkout) => Ok(checkout),
            None => Box::pin(self.wait_for_connection(pool, ask_kernel, deadline)).await,
        };
        let exchanged = match checkout {
            Ok(checkout) => {
                let exchange = pin!(self.exchange(checkout, pool, &lease));
                match select(exchange, pin!(self.interruption(pool, deadline))).await {
                    Either::Left((exchanged, _)) => exchanged,
                    Either::Right((cause, _)) => Err(cause),
                }
            }
            Err(cause) => Err(cause),
        };
        match exchanged {
            Ok(exchanged) => self.judge(exchanged, lease),
            Err(cause) => Err(Box::new(Failure { node: Arc::clone(lease.node()), cause })),
        }
    }

    async fn wait_for_connection(
        &self,
        pool: &Arc<Pool>,
        ask_kernel: bool,
        deadline: Instant,
    ) -> Result<Checkout, Cause> {
        let limit = self.job.connect_timeout.unwrap_or(pool.dialer().timeout());
        tokio::select! {
            biased;
            () = sleep_until(deadline) => Err(Cause::TimedOut { written: false }),
            () = pool.stranded() => Err(Cause::Stranded { written: false }),
            checkout = pool.checkout(ask_kernel, limit) => checkout.map_err(|error| match error {
                CheckoutError::Busy => Cause::Busy,
                CheckoutError::Connect(error) => Cause::Connect(error),
            }),
        }
    }

    async fn exchange(
        &self,
        mut checkout: Checkout,
        pool: &Pool,
        lease: &Lease,
    ) -> Result<Exchanged, Cause> {
        let response = checkout.connection.send(self.job.request_for(pool.dialer().host())).await;
        let (head, mut body) = match response {
            Ok(response) => response.into_parts(),
            Err(failure) if failure.maybe_written => {
                return Err(Cause::Broken { error: failure.error, stale: checkout.is_reused });
            }
            Err(_) => return Err(Cause::NotWritten),
        };
        let mut reply = Box::new(Reply::new(head, Bytes::new(), lease.endpoint().clone()));
        let limit = self.dispatcher.settings.max_response_bytes;
        let broken = |error| Cause::Broken { error, stale: false };
        if self.job.is_streamed {
            // A small body usually comes with its head, and then there is nothing to stream.
            if body.size_hint().exact().is_some_and(|length| length <= limit as u64) {
                reply.body = checkout.connection.read_arrived(&mut body).map_err(broken)?;
            }
            let unread = (!body.is_end_stream()).then_some(body);
            return Ok(Exchanged { reply, checkout, unread });
        }
        reply.body = checkout.connection.read(body, limit).await.map_err(|error| match error {
            ReadError::TooLarge(limit) => Cause::TooLarge(limit),
            ReadError::Broken(error) => broken(error),
        })?;
        Ok(Exchanged { reply, checkout, unread: None })
    }

    /// Completes when the attempt is to be given up.
    async fn interruption(&self, pool: &Pool, deadline: Instant) -> Cause {
        // Most attempts end before this, having cost one timer and nothing else.
        sleep_until(deadline.min(self.started + UNWATCHED)).await;
        let rescued = Box::pin(timeout_at(deadline, self.rescue(pool))).await;
        rescued.map_or(Cause::TimedOut { written: true }, |()| Cause::Stranded { written: true })
    }

    /// Completes when the node is hung and the request can go elsewhere. Otherwise waiting is
    /// its best chance.
    async fn rescue(&self, pool: &Pool) {
        let mut may_replay = None;
        loop {
            pool.stranded().await;
            let is_due =
                !self.is_last && (self.job.is_read() || self.started.elapsed() >= WRITE_PATIENCE);
            if is_due
                && *may_replay
                    .get_or_insert_with(|| self.dispatcher.settings.retry.may_replay(self.job))
                && self.dispatcher.pay_for_retry()
            {
                return;
            }
        }
    }

    fn judge(&self, exchanged: Exchanged, lease: Lease) -> Attempted {
        let Exchanged { mut reply, checkout, unread } = exchanged;
        let verdict = self.job.dialect.judge(&reply.head, &reply.body);
        let failed_node = (verdict != Verdict::Answered).then(|| Arc::clone(lease.node()));
        if failed_node.is_none() {
            lease.succeed();
        }
        // A server that refuses a request unread closes the connection, and may not say so.
        let keeps_connection =
            verdict != Verdict::Shed && reply.head.status != StatusCode::PAYLOAD_TOO_LARGE;
        match unread {
            None if keeps_connection => checkout.recycle(),
            None => {}
            Some(body) => {
                reply.stream = Some(Box::new(Stream {
                    body,
                    checkout,
                    lease,
                    permit: None,
                    deadline: self.deadline,
                    timer: None,
                    limit: self.dispatcher.settings.max_response_bytes,
                    is_repeatable: self.job.is_idempotent(),
                    keeps_connection,
                }));
            }
        }
        match failed_node {
            None => Ok(reply),
            Some(node) => Err(Box::new(Failure { node, cause: Cause::Reply(verdict, reply) })),
        }
    }
}

struct Exchanged {
    reply: Box<Reply>,
    checkout: Checkout,
    /// The body, if it is to be streamed.
    unread: Option<hyper::body::Incoming>,
}

/// Goes to the back of the run queue, so that the writes of all ready tasks leave in one burst.
/// Spaced out, each write wakes its receiver anew, which can cost more than the write. Tokio's
/// own `yield_now` would add a poll for I/O events.
async fn let_others_run() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
