//! One try at one node.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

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
use crate::transport::{Alarm, Checkout, CheckoutError, Connection, Line, Pool, ReadError};

/// How long an idempotent write stays on a hung node, in case that is only a pause. Sent again,
/// it could be overtaken by its own first copy.
const WRITE_PATIENCE: Duration = Duration::from_millis(200);

/// Less than it takes to find a node hung. Most attempts end sooner, and need no timer of their own.
const UNWATCHED: Duration = Duration::from_millis(20);

/// Boxed, since it passes through several layers.
pub(super) type Attempted = Result<Box<Reply>, Box<Failure>>;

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
    pub(super) async fn run(&self, lease: Lease) -> Attempted {
        let pool = self.dispatcher.pool(lease.node());
        let cause = loop {
            let mut checkout = match pool.reuse() {
                Some(checkout) => checkout,
                None => match Box::pin(self.wait_for_connection(pool)).await {
                    Ok(checkout) => checkout,
                    Err(cause) => break cause,
                },
            };
            let Line { connection, alarm, is_reused, .. } = &mut *checkout.line;
            let exchanged = {
                let exchange = pin!(self.exchange(connection, *is_reused, pool, &lease));
                self.supervise(exchange, alarm, pool).await
            };
            match exchanged {
                Ok(exchanged) => return self.judge(exchanged, checkout, lease),
                // It was closed while idle, which says nothing of the node.
                Err(Cause::NotWritten) if *is_reused => {}
                Err(cause) => break cause,
            }
        };
        Err(Box::new(Failure { node: Arc::clone(lease.node()), cause }))
    }

    /// This attempt's own deadline.
    fn give_up_at(&self) -> Instant {
        let limit = self.job.attempt_timeout.or(self.dispatcher.settings.attempt_timeout);
        limit.map_or(self.deadline, |limit| {
            self.deadline.min(self.started + limit.min(LONGEST_PERIOD))
        })
    }

    async fn wait_for_connection(&self, pool: &Arc<Pool>) -> Result<Checkout, Cause> {
        let limit = self.job.connect_timeout.unwrap_or(pool.dialer().timeout());
        tokio::select! {
            biased;
            () = sleep_until(self.give_up_at()) => Err(Cause::TimedOut { written: false }),
            () = pool.stranded() => Err(Cause::Stranded { written: false }),
            checkout = pool.checkout(limit) => checkout.map_err(|error| match error {
                CheckoutError::Busy => Cause::Busy,
                CheckoutError::Connect(error) => Cause::Connect(error),
            }),
        }
    }

    async fn exchange(
        &self,
        connection: &mut Connection,
        is_reused: bool,
        pool: &Pool,
        lease: &Lease,
    ) -> Result<Exchanged, Cause> {
        // A first read can simply be retried if its connection turns out to be closed.
        let is_at_risk = is_reused && !(self.is_first && self.job.is_read());
        let (mut reply, mut body) =
            match connection.send(self.job.request_for(pool.dialer().host()), is_at_risk).await {
                Ok(response) => Reply::begin(response, lease.endpoint().clone()),
                Err(failure) if failure.maybe_written => {
                    return Err(Cause::Broken { error: failure.error, stale: is_reused });
                }
                Err(_) => return Err(Cause::NotWritten),
            };
        let limit = self.dispatcher.settings.max_response_bytes;
        let broken = |error| Cause::Broken { error, stale: false };
        if self.job.is_streamed {
            // A small body usually comes with its head, and then there is nothing to stream.
            if body.size_hint().exact().is_some_and(|length| length <= limit as u64) {
                reply.body = connection.read_arrived(&mut body).map_err(broken)?;
            }
            let unread = (!body.is_end_stream()).then_some(body);
            return Ok(Exchanged { reply, unread });
        }
        reply.body = connection.read(body, limit).await.map_err(|error| match error {
            ReadError::TooLarge(limit) => Cause::TooLarge(limit),
            ReadError::Broken(error) => broken(error),
        })?;
        Ok(Exchanged { reply, unread: None })
    }

    /// Waits for `exchange`, unless the attempt is to be given up first.
    async fn supervise(
        &self,
        mut exchange: Pin<&mut impl Future<Output = Result<Exchanged, Cause>>>,
        alarm: &mut Alarm,
        pool: &Pool,
    ) -> Result<Exchanged, Cause> {
        let watch_from = self.give_up_at().min(self.started + UNWATCHED);
        let unwatched = poll_fn(|context| match exchange.as_mut().poll(context) {
            Poll::Pending if alarm.has_reached(watch_from) => Poll::Ready(None),
            polled => polled.map(Some),
        });
        if let Some(exchanged) = unwatched.await {
            return exchanged;
        }
        match select(exchange, Box::pin(timeout_at(self.give_up_at(), self.rescue(pool)))).await {
            Either::Left((exchanged, _)) => exchanged,
            Either::Right((Ok(()), _)) => Err(Cause::Stranded { written: true }),
            Either::Right((Err(_), _)) => Err(Cause::TimedOut { written: true }),
        }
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

    fn judge(&self, exchanged: Exchanged, checkout: Checkout, lease: Lease) -> Attempted {
        let Exchanged { mut reply, unread } = exchanged;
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
    /// The body, if it is to be streamed.
    unread: Option<hyper::body::Incoming>,
}
