//! One job's attempts, from admission to the last response.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{Either, select};
use http::header::RETRY_AFTER;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::attempt::{Attempt, Attempted};
use super::classifier::{Blame, Next};
use super::dispatcher::Dispatcher;
use super::failure::{Cause, Failure, timed_out, unreachable};
use super::hedge::Hedger;
use super::job::{Job, RequestSource};
use super::reply::Reply;
use super::retry;
use super::transport::{Transport, TransportError};
use crate::balance::{Lease, Node, PickRequest};
use crate::endpoint::Endpoint;
use crate::error::{self, Error, ErrorKind, LONGEST_PERIOD};

/// The first pause before going round the nodes again, and after a quota answer that names none.
const PASS_PAUSE: Duration = Duration::from_millis(25);
const QUOTA_PAUSE: Duration = Duration::from_millis(50);
/// Bounds on moving a request that no node will take: about a second, or this many tries.
const MAX_PASSES: u32 = 6;
const MAX_MOVES: u32 = 64;

impl<T: Transport> Dispatcher<T> {
    /// Runs `job` to its last response, whatever the status. Safe to cancel.
    pub(crate) async fn run<R: RequestSource<Body = T::RequestBody>>(
        &self,
        job: &Job<'_, R>,
    ) -> Result<Box<Reply<T::Exchange>>, Error> {
        self.engine.check_open()?;
        let limit = job.options.deadline.unwrap_or(self.settings.deadline).min(LONGEST_PERIOD);
        if limit.is_zero() {
            let message = "the deadline passed before the request was sent";
            return Err(Error::new(ErrorKind::Timeout, message));
        }
        let mut now = Instant::now();
        let deadline = now + limit;
        let permit = match self.admission.try_enter() {
            Some(permit) => permit,
            None => {
                let queued = self.admission.queue_up(deadline, &self.environment.random);
                let permit = Box::pin(queued).await?;
                now = Instant::now();
                permit
            }
        };
        self.requests.fetch_add(1, Relaxed);
        let mut reply = RetryLoop::new(self, job, deadline).run(now).await?;
        if let Some(rest) = &mut reply.rest {
            rest.permit = Some(permit);
        }
        Ok(reply)
    }
}

struct RetryLoop<'a, T, R> {
    dispatcher: &'a Dispatcher<T>,
    job: &'a Job<'a, R>,
    deadline: Instant,
    /// The nodes of this pass.
    tried: Vec<Endpoint>,
    passes: u32,
    begun: u32,
    /// How many failed attempts reached a server.
    reached: u32,
    could_not_connect: bool,
    failures: Vec<error::Attempt>,
    /// Nodes that may be to blame for a failure.
    suspects: Vec<Arc<Node>>,
    retry_after: Option<Duration>,
}

impl<'a, T: Transport, R: RequestSource<Body = T::RequestBody>> RetryLoop<'a, T, R> {
    fn new(dispatcher: &'a Dispatcher<T>, job: &'a Job<'a, R>, deadline: Instant) -> Self {
        Self {
            dispatcher,
            job,
            deadline,
            tried: Vec::new(),
            passes: 0,
            begun: 0,
            reached: 0,
            could_not_connect: false,
            failures: Vec::new(),
            suspects: Vec::new(),
            retry_after: None,
        }
    }

    async fn run(&mut self, mut now: Instant) -> Result<Box<Reply<T::Exchange>>, Error> {
        loop {
            let lease = match self.pick() {
                Some(lease) => lease,
                None => {
                    let lease = Box::pin(self.wait_for_a_node())
                        .await
                        .map_err(|error| self.finish_error(error))?;
                    now = Instant::now();
                    lease
                }
            };
            if self.begun > 0 {
                self.dispatcher.retries.fetch_add(1, Relaxed);
            }
            let attempted = match &self.dispatcher.hedger {
                Some(hedger) if self.may_hedge() => Box::pin(self.hedged(hedger, lease, now)).await,
                _ => self.begin(now).run(lease).await,
            };
            let failure = match attempted {
                Ok(reply) => return Ok(self.finish_reply(reply, true)),
                Err(failure) => failure,
            };
            self.record(&failure);
            let Some(pause) = self.pause_before_retry(&failure.cause) else {
                return match failure.cause.into_result(&self.dispatcher.environment.random) {
                    Ok(reply) => Ok(self.finish_reply(reply, false)),
                    Err(error) => Err(self.finish_error(error)),
                };
            };
            drop(failure);
            if !pause.is_zero() {
                Box::pin(sleep(pause)).await;
            }
            now = Instant::now();
            if now >= self.deadline {
                return Err(self.finish_error(timed_out()));
            }
        }
    }

    fn pick_request(&self) -> PickRequest<'_> {
        PickRequest {
            key: self.job.options.key,
            tried: &self.tried,
            is_write: !self.job.is_read(),
            pace: self.job.options.pace,
            healthy_only: false,
            preference: self.job.preference,
        }
    }

    fn pick(&self) -> Option<Lease> {
        let fleet = self.dispatcher.engine.fleet();
        let pick_request = self.pick_request();
        if let Some(endpoint) = self.job.only_on {
            return Some(Lease::new(&fleet.node(endpoint)?, &pick_request));
        }
        let Some((rollout, old_balancer)) = &self.dispatcher.rollout else {
            return fleet.pick(&pick_request);
        };
        if self.tried.contains(old_balancer.endpoint()) {
            return None;
        }
        let direct = || fleet.pick(&PickRequest { healthy_only: true, ..pick_request });
        let direct = rollout
            .goes_direct(pick_request.key, &self.dispatcher.environment.random)
            .then(direct)
            .flatten();
        direct.or_else(|| Some(Lease::new(old_balancer, &pick_request)))
    }

    /// Waits for the first list, or pauses before another pass over nodes that have all failed.
    async fn wait_for_a_node(&mut self) -> Result<Lease, Error> {
        let engine = &self.dispatcher.engine;
        if self.tried.is_empty() {
            timeout_at(self.deadline, engine.first_list()).await.map_err(|_| engine.no_node())?;
            engine.check_open()?;
        } else {
            self.tried.clear();
            self.passes += 1;
            let resume = Instant::now()
                + retry::pause(PASS_PAUSE, self.passes, &self.dispatcher.environment.random);
            sleep_until(resume.min(self.deadline)).await;
            if resume >= self.deadline {
                return Err(timed_out());
            }
        }
        self.pick().ok_or_else(|| engine.no_node())
    }

    fn begin(&mut self, started: Instant) -> Attempt<'a, T, R> {
        self.begun += 1;
        let max_attempts = self.dispatcher.settings.retry.max_attempts;
        // Left on a hung node, a read's last attempt could only time out.
        let has_another =
            self.reached + 1 < max_attempts || (max_attempts > 1 && self.job.is_read());
        Attempt {
            dispatcher: self.dispatcher,
            job: self.job,
            started,
            deadline: self.deadline,
            is_first: self.begun == 1,
            is_last: !has_another || self.job.only_on.is_some(),
        }
    }

    fn may_hedge(&self) -> bool {
        self.reached == 0 && self.job.is_read() && self.job.only_on.is_none()
    }

    /// The loser is dropped, which is a cancellation. A failure waits for the other attempt.
    async fn hedged(
        &mut self,
        hedger: &Hedger,
        lease: Lease,
        started: Instant,
    ) -> Attempted<T::Exchange> {
        let first_node = lease.endpoint().clone();
        let (first, second);
        first = self.begin(started);
        let mut first = pin!(first.run(lease));
        let early = match hedger.delay() {
            Some(delay) => timeout(delay, &mut first).await.ok(),
            None => Some((&mut first).await),
        };
        let attempted = match early {
            Some(attempted) => attempted,
            None => match self.pick_hedge(hedger, first_node) {
                None => first.await,
                Some(lease) => {
                    second = self.begin(Instant::now());
                    let second = pin!(second.run(lease));
                    let (Either::Left((sooner, later)) | Either::Right((sooner, later))) =
                        select(first, second).await;
                    match sooner {
                        Ok(reply) => Ok(reply),
                        Err(failure) => {
                            self.record(&failure);
                            drop(failure);
                            later.await
                        }
                    }
                }
            },
        };
        attempted.inspect(|_| hedger.record(started.elapsed()))
    }

    fn pick_hedge(&mut self, hedger: &Hedger, first_node: Endpoint) -> Option<Lease> {
        // What a rollout sends to the old load balancer stays there.
        let fleet = self.dispatcher.engine.fleet();
        fleet.node(&first_node)?;
        self.job.request.is_replayable().then_some(())?;
        self.tried.push(first_node);
        hedger.budget.withdraw(self.dispatcher.requests.load(Relaxed)).then_some(())?;
        let lease = fleet.pick(&PickRequest { healthy_only: true, ..self.pick_request() })?;
        hedger.hedges.fetch_add(1, Relaxed);
        Some(lease)
    }

    fn record(&mut self, failure: &Failure<T::Exchange>) {
        let Failure { node, cause } = failure;
        failure.count();
        self.could_not_connect |= matches!(cause, Cause::Transport(TransportError::Connect(_)));
        if cause.reached_server() {
            if self.reached > 0 {
                self.dispatcher.retry_budget.fine();
            }
            self.reached += 1;
        }
        self.retry_after = match cause {
            Cause::Reply(verdict, reply) if verdict.next == Next::Wait => {
                reply.head.headers.get(RETRY_AFTER).and_then(|value| {
                    retry::retry_after(value, self.dispatcher.environment.wall_time())
                })
            }
            _ => None,
        };
        if cause.verdict().blame == Blame::Node {
            self.suspects.push(Arc::clone(node));
        }
        let attempt = error::Attempt::new(
            node.endpoint().clone(),
            cause.describe(self.job.classifier),
            cause.verdict().may_have_run,
        );
        self.dispatcher.log_failure(&attempt);
        self.tried.push(node.endpoint().clone());
        self.failures.push(attempt);
    }

    /// `None` if there is to be no retry.
    fn pause_before_retry(&self, cause: &Cause<T::Exchange>) -> Option<Duration> {
        let retry = &self.dispatcher.settings.retry;
        let time_left = self.deadline.saturating_duration_since(Instant::now());
        if time_left.is_zero() || !self.job.request.is_replayable() || self.job.only_on.is_some() {
            return None;
        }
        if !cause.reached_server() {
            return (self.passes < MAX_PASSES && self.begun - self.reached < MAX_MOVES)
                .then_some(Duration::ZERO);
        }
        let pause = match cause.verdict().next {
            Next::Move => return Some(Duration::ZERO),
            Next::Accept | Next::GiveUp => return None,
            Next::Wait => {
                self.retry_after.unwrap_or_default()
                    + retry::pause(
                        QUOTA_PAUSE.max(retry.backoff),
                        self.reached,
                        &self.dispatcher.environment.random,
                    )
            }
            Next::Retry => {
                retry::pause(retry.backoff, self.reached, &self.dispatcher.environment.random)
            }
        };
        let is_allowed = self.reached < retry.max_attempts && pause < time_left;
        let is_safe = !cause.verdict().may_have_run || retry.may_replay(self.job);
        (is_allowed && is_safe && self.dispatcher.pay_for_retry()).then_some(pause)
    }

    fn finish_reply(
        &mut self,
        mut reply: Box<Reply<T::Exchange>>,
        is_answer: bool,
    ) -> Box<Reply<T::Exchange>> {
        reply.delivery.attempts = self.begun;
        if !self.failures.is_empty() {
            self.blame_suspects(is_answer);
            let may_have_run = self.failures.iter().any(error::Attempt::may_have_run);
            reply.delivery.outcome_is_unknown =
                !is_answer && may_have_run && !self.job.is_idempotent();
            reply.delivery.retry_after = self.retry_after.filter(|_| !is_answer);
            reply.delivery.failures = std::mem::take(&mut self.failures);
        }
        reply
    }

    fn finish_error(&mut self, error: Error) -> Error {
        self.blame_suspects(false);
        // Addresses that drop packets use up the deadline. "Unreachable" names that cause.
        let got_nowhere =
            error.kind() == ErrorKind::Timeout && self.could_not_connect && self.reached == 0;
        let error = if got_nowhere { unreachable() } else { error };
        error.with_attempts(std::mem::take(&mut self.failures)).repeatable(self.job.is_idempotent())
    }

    /// No node is blamed for a request that fails on several and succeeds on none.
    fn blame_suspects(&self, was_answered: bool) {
        let failed_on_several =
            self.suspects.iter().any(|node| !Arc::ptr_eq(node, &self.suspects[0]));
        if was_answered || !failed_on_several {
            // Another node served this key, so the failure counts against the node, not the key.
            let key = self.job.options.key.filter(|_| !was_answered);
            self.suspects.iter().for_each(|node| node.blame(key));
        }
    }
}
