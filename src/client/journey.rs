//! One job's attempts, from the first pick to the last word.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{Either, select};
use http::header::RETRY_AFTER;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::attempt::{Attempt, Attempted};
use super::dialect::Verdict;
use super::dispatcher::Dispatcher;
use super::failure::{Cause, Failure, timed_out, unreachable};
use super::hedge::Hedger;
use super::job::Job;
use super::reply::Reply;
use super::retry;
use crate::balance::{Demand, Lease, Node};
use crate::endpoint::Endpoint;
use crate::error::{self, Error, ErrorKind};

/// The first pause before going round the nodes again, and after a quota answer that names none.
const PASS_PAUSE: Duration = Duration::from_millis(25);
const QUOTA_PAUSE: Duration = Duration::from_millis(50);
/// Bounds on moving a request that no node will take: about a second, or this many tries.
const MAX_PASSES: u32 = 6;
const MAX_MOVES: u32 = 64;

pub(super) struct Journey<'a> {
    dispatcher: &'a Dispatcher,
    job: &'a Job<'a>,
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

impl<'a> Journey<'a> {
    pub(super) fn new(dispatcher: &'a Dispatcher, job: &'a Job<'a>, deadline: Instant) -> Self {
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

    pub(super) async fn run(&mut self, mut now: Instant) -> Result<Box<Reply>, Error> {
        loop {
            let lease = match self.pick() {
                Some(lease) => lease,
                None => {
                    let lease = Box::pin(self.wait_for_a_node())
                        .await
                        .map_err(|error| self.explain(error))?;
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
                Ok(reply) => return Ok(self.deliver(reply, true)),
                Err(failure) => failure,
            };
            self.record(&failure);
            let Some(pause) = self.pause_before_retry(&failure.cause) else {
                return match failure.cause.conclude(&self.dispatcher.environment().random) {
                    Ok(reply) => Ok(self.deliver(reply, false)),
                    Err(error) => Err(self.explain(error)),
                };
            };
            discard(*failure);
            if !pause.is_zero() {
                Box::pin(sleep(pause)).await;
            }
            now = Instant::now();
            if now >= self.deadline {
                return Err(self.explain(timed_out()));
            }
        }
    }

    fn demand(&self) -> Demand<'_> {
        Demand {
            key: self.job.options.key,
            tried: &self.tried,
            is_write: !self.job.is_read(),
            pace: self.job.options.pace,
            healthy_only: false,
            preference: self.job.preference,
        }
    }

    fn pick(&self) -> Option<Lease> {
        let fleet = &self.dispatcher.engine.fleet;
        let demand = self.demand();
        if let Some(endpoint) = self.job.only_on {
            return Some(Lease::new(&fleet.node(endpoint)?, &demand));
        }
        let Some((rollout, old_balancer)) = &self.dispatcher.rollout else {
            return fleet.pick(&demand);
        };
        if self.tried.contains(old_balancer.endpoint()) {
            return None;
        }
        let direct = || fleet.pick(&Demand { healthy_only: true, ..demand });
        let direct = rollout
            .goes_direct(demand.key, &self.dispatcher.environment().random)
            .then(direct)
            .flatten();
        direct.or_else(|| Some(Lease::new(old_balancer, &demand)))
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
                + retry::pause(PASS_PAUSE, self.passes, &self.dispatcher.environment().random);
            sleep_until(resume.min(self.deadline)).await;
            if resume >= self.deadline {
                return Err(timed_out());
            }
        }
        self.pick().ok_or_else(|| engine.no_node())
    }

    fn begin(&mut self, started: Instant) -> Attempt<'a> {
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
    async fn hedged(&mut self, hedger: &Hedger, lease: Lease, started: Instant) -> Attempted {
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
                            discard(*failure);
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
        let fleet = &self.dispatcher.engine.fleet;
        fleet.node(&first_node)?;
        self.tried.push(first_node);
        hedger.budget.withdraw(self.dispatcher.requests()).then_some(())?;
        let lease = fleet.pick(&Demand { healthy_only: true, ..self.demand() })?;
        hedger.hedges.fetch_add(1, Relaxed);
        Some(lease)
    }

    fn record(&mut self, failure: &Failure) {
        let Failure { node, cause } = failure;
        failure.report();
        self.could_not_connect |= matches!(cause, Cause::Connect(_));
        if cause.reached_server() {
            if self.reached > 0 {
                self.dispatcher.retry_budget.fine();
            }
            self.reached += 1;
        }
        self.retry_after = match cause {
            Cause::Reply(Verdict::Throttled, reply) => {
                reply.head.headers.get(RETRY_AFTER).and_then(|value| {
                    retry::retry_after(value, self.dispatcher.environment().wall_time())
                })
            }
            _ => None,
        };
        if cause.may_be_the_nodes_fault() {
            self.suspects.push(Arc::clone(node));
        }
        let attempt = error::Attempt::new(
            node.endpoint().clone(),
            cause.describe(self.job.dialect),
            cause.may_have_run(),
        );
        self.dispatcher.log_failure(&attempt);
        self.tried.push(node.endpoint().clone());
        self.failures.push(attempt);
    }

    /// `None` if there is to be no retry.
    fn pause_before_retry(&self, cause: &Cause) -> Option<Duration> {
        let retry = &self.dispatcher.settings.retry;
        let time_left = self.deadline.saturating_duration_since(Instant::now());
        if time_left.is_zero() || self.job.only_on.is_some() {
            return None;
        }
        if !cause.reached_server() {
            return (self.passes < MAX_PASSES && self.begun - self.reached < MAX_MOVES)
                .then_some(Duration::ZERO);
        }
        let pause = match cause {
            Cause::Stranded { .. } => return Some(Duration::ZERO),
            Cause::TooLarge(_) => return None,
            Cause::Reply(Verdict::Throttled, _) => {
                self.retry_after.unwrap_or_default()
                    + retry::pause(
                        QUOTA_PAUSE.max(retry.backoff),
                        self.reached,
                        &self.dispatcher.environment().random,
                    )
            }
            _ => retry::pause(retry.backoff, self.reached, &self.dispatcher.environment().random),
        };
        let is_allowed = self.reached < retry.max_attempts && pause < time_left;
        let is_safe = !cause.may_have_run() || retry.may_replay(self.job);
        (is_allowed && is_safe && self.dispatcher.pay_for_retry()).then_some(pause)
    }

    fn deliver(&mut self, mut reply: Box<Reply>, is_answer: bool) -> Box<Reply> {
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

    fn explain(&mut self, error: Error) -> Error {
        self.blame_suspects(false);
        // Addresses that swallow packets use up the deadline, but that is not the news.
        let got_nowhere =
            error.kind() == ErrorKind::Timeout && self.could_not_connect && self.reached == 0;
        let error = if got_nowhere { unreachable() } else { error };
        error.with_attempts(std::mem::take(&mut self.failures)).repeatable(self.job.is_idempotent())
    }

    /// A request that fails wherever it goes is itself the trouble.
    fn blame_suspects(&self, was_answered: bool) {
        let failed_on_several =
            self.suspects.iter().any(|node| !Arc::ptr_eq(node, &self.suspects[0]));
        if was_answered || !failed_on_several {
            // An answer shows that the key is no excuse.
            let key = self.job.options.key.filter(|_| !was_answered);
            self.suspects.iter().for_each(|node| node.blame(key));
        }
    }
}

/// Lets go of a failed reply, saving its connection where that takes no waiting.
fn discard(failure: Failure) {
    if let Cause::Reply(_, reply) = failure.cause
        && let Some(stream) = reply.stream
    {
        stream.finish();
    }
}
