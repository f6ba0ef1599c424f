//! One try at one node.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use http_body::Body;
use tokio::time::Instant;

use super::admission::Permit;
use super::classifier::{Blame, Next, Verdict};
use super::dispatcher::Dispatcher;
use super::failure::{Cause, Failure};
use super::hold::hold;
use super::job::{Job, SourceFor};
use super::options::is_deadline;
use super::pending::{Pending, Stopwatch};
use super::reply::{Reply, Trailers};
use super::spans;
use super::streaming::{STREAM_AFTER, StreamingBody};
use super::transport::{Exchange, OpenOptions, Transport, TransportError, WriteOptions};
use crate::balance::{Class, Lease, Outcome};
use crate::body::{CollectError, collect};
use crate::error::LONGEST_PERIOD;

/// How often an attempt starts over on its node because a kept connection would not take it.
const MAX_RESTARTS: u8 = 64;

pub(super) type Attempted<E> = Result<Box<Reply<E>>, Box<Failure<E>>>;
type Received<E> = Result<(Box<Reply<E>>, Verdict), Cause<E>>;

/// How the copies of one call learn of each other.
#[derive(Default)]
pub(super) struct Signals {
    /// Set when an attempt becomes late.
    pub(super) is_late: AtomicBool,
    /// Set when a copy sets out, until a late attempt has given up its connection for it.
    pub(super) has_new_copy: AtomicBool,
    /// Set when a copy has won, before the others are dropped.
    pub(super) is_superseded: AtomicBool,
}

pub(super) struct Attempt<'a, T, R> {
    pub(super) dispatcher: &'a Dispatcher<T>,
    pub(super) job: &'a Job<'a, R>,
    pub(super) signals: &'a Signals,
    pub(super) permit: &'a Permit,
    pub(super) started: Instant,
    /// The whole call's.
    pub(super) deadline: Instant,
    /// Set if a kept connection may have failed this call, so that others are in doubt too.
    pub(super) proven_since: Option<Instant>,
    pub(super) call_span: &'a tracing::Span,
    /// How many attempts the call has begun before this one.
    pub(super) earlier: u32,
    pub(super) is_last: bool,
}

impl<T: Transport, R: SourceFor<T>> Attempt<'_, T, R> {
    pub(super) async fn run(&self, lease: Lease) -> Attempted<T::Exchange> {
        let span = spans::of_attempt(self.call_span, self.job, lease.endpoint(), self.earlier);
        let mut pending = Pending {
            stopwatch: Stopwatch::start(self.started, lease.usual_latency()),
            lease: Some(lease),
            exchange: None,
            has_head: false,
            is_superseded: &self.signals.is_superseded,
            engine: &self.dispatcher.engine,
            classifier: self.job.classifier,
            user_classifier: self.dispatcher.settings.classify.as_ref(),
        };
        let mut restarts = 0;
        let received = loop {
            match self.exchange(&mut pending).await {
                // The connection was closed while idle, which says nothing of the node.
                Err(Cause::Transport(TransportError::Unsent { was_idle: true }))
                    if self.job.request.is_replayable() && restarts < MAX_RESTARTS =>
                {
                    restarts += 1
                }
                received => break received,
            }
        };
        let attempted = self.finish(received, &mut pending);
        match &attempted {
            _ if span.is_none() => {}
            Ok(reply) => spans::record_end(&span, Some(reply.head.status), None),
            Err(failure) => failure.record_in(&span, self.job.classifier),
        }
        attempted
    }

    async fn exchange(&self, pending: &mut Pending<'_, T::Exchange>) -> Received<T::Exchange> {
        let Pending { lease, exchange, stopwatch, has_head, .. } = pending;
        let lease = lease.as_mut().expect("the lease stays until the attempt is finished");
        let transport = &self.dispatcher.transport;
        *exchange = None;
        let idle = self
            .proven_since
            .is_none()
            .then(|| transport.try_open(lease.endpoint(), self.job.request.needs(), self.started));
        let mut opened = match idle.flatten() {
            Some(idle) => idle,
            None => Box::pin(self.open(lease, stopwatch)).await?,
        };
        lease.node().note_round_trip(opened.round_trip());
        let options = WriteOptions {
            // A first read can simply be retried if its connection turns out to be closed.
            checks_liveness: !(self.earlier == 0 && self.job.is_read()),
            // A busy node's requests are worth writing in bursts. And a caller that is back from a
            // pause may be about to find its own timeout expired, and cancel.
            yields: lease.node().is_busy() || !stopwatch.lost.is_zero(),
        };
        poll_fn(|context| opened.poll_ready(context, options)).await;
        // The caller may have gone unpolled for any length of time at any wait so far.
        if Instant::now() >= self.end() {
            opened.release();
            return Err(Cause::Unpolled { was_sent: false });
        }
        let exchange = exchange.insert(opened);
        exchange.send(self.job.request.for_attempt());
        tokio::select! {
            biased;
            received = self.receive(exchange, lease, has_head) => received,
            cause = self.supervise(lease, stopwatch, true) => Err(cause),
        }
    }

    async fn open(
        &self,
        lease: &mut Lease,
        stopwatch: &mut Stopwatch,
    ) -> Result<T::Exchange, Cause<T::Exchange>> {
        let (job, settings) = (self.job, &self.dispatcher.settings);
        let is_repeatable_read = job.is_read() && settings.retry.may_replay(job) && !self.is_last;
        let is_last_resort = self.dispatcher.engine.fleet().is_panic();
        let options = OpenOptions {
            connect_timeout: job.connect_timeout.unwrap_or(settings.connect_timeout),
            proven_since: self.proven_since,
            // A write waits, so that it can still move if the node is frozen. With no working node
            // to move to, its better chance is to be there when this one wakes.
            may_precede_handshake: job.request.is_shareable()
                && (is_repeatable_read || is_last_resort),
            is_last_resort,
        };
        let opened = tokio::select! {
            biased;
            cause = self.supervise(lease, stopwatch, false) => return Err(cause),
            opened = self.dispatcher.transport.open(lease.endpoint(), job.request.needs(), options) => opened,
        };
        let (exchange, now) = (opened.map_err(Cause::Transport)?, Instant::now());
        // The oldest waiter is served first. If each were cut off by its deadline, and closed the
        // connection with it, the queue would never shorten.
        let least_time = (2 * lease.usual_latency()).min((self.deadline - self.started) / 4);
        if self.deadline - now < least_time
            && self.dispatcher.transport.has_waiters(lease.endpoint())
        {
            exchange.release();
            return Err(self.supervise(lease, stopwatch, false).await);
        }
        // A node's latency is the time from the request to its answer.
        lease.restart_timing();
        stopwatch.restart(now, lease.usual_latency());
        Ok(exchange)
    }

    /// Reads the response, or if it is streamed, its head and what came with that.
    async fn receive(
        &self,
        exchange: &mut T::Exchange,
        lease: &Lease,
        has_head: &mut bool,
    ) -> Received<T::Exchange> {
        let with_head = |head| Reply::new(head, lease.keep_endpoint());
        let reply = poll_fn(|context| exchange.poll_head(context).map_ok(with_head)).await;
        let mut reply = reply.map_err(Cause::Transport)?;
        *has_head = true;
        let (classifier, limit) =
            (self.job.classifier, self.dispatcher.settings.max_response_bytes);
        // A head is seen after the deadline only if the caller was not polling. The body may have
        // arrived in time too, and could not be read any later.
        if !self.job.is_streamed || Instant::now() >= self.deadline {
            let extensions = &mut reply.head.extensions;
            let on_trailers = |it: &HeaderMap| drop(extensions.insert(Trailers(it.clone())));
            reply.body =
                collect(exchange, limit, on_trailers).await.map_err(|error| match error {
                    CollectError::TooLarge(limit) => Cause::TooLarge(limit),
                    CollectError::Body(error) => Cause::Transport(error),
                })?;
        } else if classifier.awaits_trailers()
            && classifier.classify(&reply.head, &[]) == Verdict::ANSWERED
            && self.job.request.is_replayable()
            && self.dispatcher.settings.retry.may_replay(self.job)
            && let Some(late_after) = lease.late_after(true)
        {
            Box::pin(hold(exchange, &mut reply, classifier, late_after))
                .await
                .map_err(Cause::Transport)?;
        } else if exchange
            .size_hint()
            .exact()
            .is_some_and(|size| (1..=limit as u64).contains(&size))
            && let Poll::Ready(Some(frame)) =
                Pin::new(exchange).poll_frame(&mut Context::from_waker(Waker::noop()))
        {
            // A small body usually comes with its head, and then there is nothing to stream.
            reply.add(frame.map_err(Cause::Transport)?);
        }
        let trailers = reply.head.extensions.get::<Trailers>();
        let late_verdict = trailers.and_then(|it| classifier.trailer_classifier()(&it.0));
        let verdict = late_verdict.unwrap_or_else(|| classifier.classify(&reply.head, &reply.body));
        Ok((reply, verdict))
    }

    /// When the attempt's time is up.
    fn end(&self) -> Instant {
        self.dispatcher.attempt_timeout(self.job).map_or(self.deadline, |limit| {
            self.deadline.min(self.started + limit.min(LONGEST_PERIOD))
        })
    }

    /// Marks the attempt when it becomes late. Completes when its time is up, when its node is
    /// hung and it may go elsewhere, or when its connection is needed.
    async fn supervise(
        &self,
        lease: &Lease,
        stopwatch: &mut Stopwatch,
        was_sent: bool,
    ) -> Cause<T::Exchange> {
        let end = self.end();
        let (mut is_late, mut is_stream) = (false, false);
        loop {
            self.dispatcher.timers.sleep_until(end.min(stopwatch.step_ends)).await;
            let now = Instant::now();
            if now >= end && is_stream {
                return Cause::StayedQuiet;
            } else if now >= end {
                let was_unpolled = was_sent
                    && ((stopwatch.is_overdue(now) && !is_late)
                        || stopwatch.lost > stopwatch.waited);
                return if was_unpolled {
                    Cause::Unpolled { was_sent }
                } else {
                    Cause::TimedOut { was_sent }
                };
            }
            if let Some(pause) = stopwatch.pause(now) {
                stopwatch.lost += pause;
                lease.note_pause(pause);
            }
            // A copy that is sent after half of the time has little chance left.
            let latest = ((self.deadline - self.started) / 2).max(2 * lease.usual_latency());
            let late_after = lease.late_after(was_sent);
            stopwatch.next_step(now, late_after.map(|late| late.min(latest)));
            if !is_late && late_after.is_some_and(|late| stopwatch.waited >= late.min(latest)) {
                self.signals.is_late.store(true, Relaxed);
                if was_sent {
                    self.dispatcher.transport.note_late(lease.endpoint(), stopwatch.waited);
                }
                is_late = late_after.is_some_and(|late| stopwatch.waited >= late);
                if is_late {
                    lease.mark_late();
                }
            }
            // A request that is long by nature gets no copy, so leaving is its only way out.
            let is_copied = was_sent && self.job.class() != Class::LongRunning;
            let age = if is_copied { stopwatch.waited } else { Duration::ZERO };
            if lease.node().aborts_request_of(age) && (!was_sent || self.may_leave(now)) {
                return Cause::Aborted { was_sent };
            }
            if is_late && was_sent && self.must_make_room(lease) {
                return Cause::TimedOut { was_sent };
            }
            is_stream = was_sent && self.job.may_stay_quiet && stopwatch.waited >= STREAM_AFTER;
            if is_stream {
                self.permit.release();
                // Only a read could move if its node hung, so no other is worth watching.
                if !self.job.is_read() {
                    lease.mark_stream();
                    stopwatch.step_ends = end;
                }
            }
        }
    }

    /// Whether a late read is to leave the call to its copy. Otherwise lost reads that hold all of
    /// a node's connections would keep every request from it until their deadlines.
    fn must_make_room(&self, lease: &Lease) -> bool {
        self.signals.has_new_copy.load(Relaxed)
            && self.dispatcher.transport.is_exhausted(lease.endpoint())
            && self.signals.has_new_copy.swap(false, Relaxed)
    }

    /// Whether a request that was sent may leave its hung node. A read moves outside the retry
    /// budget, since the hung node does no work for it.
    fn may_leave(&self, now: Instant) -> bool {
        let (retry, job) = (&self.dispatcher.settings.retry, self.job);
        let is_due = job.is_read()
            || retry.hung_write_delay().is_some_and(|delay| now - self.started >= delay);
        is_due
            && !self.is_last
            && job.request.is_replayable()
            && retry.may_replay(job)
            && (job.is_read() || self.dispatcher.pay_for_retry())
    }

    fn finish(
        &self,
        received: Received<T::Exchange>,
        pending: &mut Pending<'_, T::Exchange>,
    ) -> Attempted<T::Exchange> {
        let mut lease = pending.lease.take().expect("an attempt is finished once");
        let predates_ejection = lease.predates_ejection();
        let (mut reply, mut verdict) = match received {
            Ok(received) => received,
            Err(cause) => {
                let node = Arc::clone(lease.node());
                lease.time_failure();
                match cause {
                    Cause::TimedOut { .. } => {
                        pending.exchange.take().into_iter().for_each(Exchange::time_out)
                    }
                    Cause::Aborted { .. } => {
                        pending.lease = Some(lease);
                        pending.linger();
                    }
                    _ => {}
                }
                return Err(Box::new(Failure { node, cause, predates_ejection }));
            }
        };
        if let Some(classify) = pending.user_classifier {
            verdict = classify(&reply.head).apply(verdict, &mut lease);
        }
        lease.stop_timing_if(|| pending.stopwatch.is_distorted(Instant::now()));
        lease.note_error_if(|| self.job.classifier.is_error(&reply.head));
        let is_answer = verdict.next == Next::Accept;
        let failed_node = (!is_answer).then(|| Arc::clone(lease.node()));
        // A server that refuses a request unread closes the connection, and may not say so.
        let keeps_connection =
            verdict != Verdict::SHED && reply.head.status != StatusCode::PAYLOAD_TOO_LARGE;
        // An upgraded connection has no body, but is load all the same.
        let is_upgrade = reply.head.status == StatusCode::SWITCHING_PROTOCOLS;
        let unread = pending
            .exchange
            .take_if(|it| self.job.is_streamed && (!it.is_end_stream() || is_upgrade));
        // A body can still stall or break, so only its end shows success, if it is meant to end.
        let awaits_outcome =
            is_answer && unread.is_some() && self.job.class() != Class::LongRunning;
        if awaits_outcome {
            lease.mark_answered();
        } else if is_answer {
            lease.report(Outcome::Success);
        } else if verdict.next == Next::Wait && verdict.blame == Blame::Nobody {
            // A quota is no failure, so only as an error can it keep its node from looking idle.
            lease.mark_answered();
        } else {
            lease.time_failure();
        }
        pending
            .exchange
            .take()
            .filter(|_| keeps_connection)
            .into_iter()
            .for_each(Exchange::release);
        if let Some(unread) = unread {
            let is_open_ended = is_answer && self.job.classifier.is_open_ended(&reply.head);
            if is_open_ended || is_upgrade || self.job.class() == Class::LongRunning {
                lease.mark_stream();
            }
            let has_bound =
                unread.size_hint().exact().is_some() || is_deadline(self.deadline - self.started);
            reply.rest = Some(Box::new(StreamingBody {
                exchange: Some(unread),
                lease,
                permit: None,
                deadline: self.deadline,
                timer: None,
                silence: None,
                must_end: awaits_outcome && has_bound && !is_open_ended,
                awaits_outcome,
                is_stream_at: is_open_ended.then(|| Instant::now() + STREAM_AFTER),
                classify_trailers: self.job.classifier.trailer_classifier(),
                keeps_connection,
                max_bytes: self.dispatcher.settings.max_response_bytes,
                is_idempotent: self.job.is_idempotent(),
            }));
        }
        match failed_node {
            None => Ok(reply),
            Some(node) => Err(Box::new(Failure {
                node,
                cause: Cause::Reply(verdict, reply),
                predates_ejection,
            })),
        }
    }
}
