//! One call's attempts, from the first pick to the last response.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::admission::{Report, Return};
use super::attempt::Signals;
use super::classifier::Next;
use super::dispatcher::{Admitted, Dispatcher};
use super::failure::{Cause, timed_out};
use super::history::History;
use super::job::{Job, SourceFor};
use super::options::is_deadline;
use super::progress::Progress;
use super::reply::Reply;
use super::retry::pause;
use super::transport::{Transport, TransportError};
use crate::balance::{Class, Lease};
use crate::error::{Error, ErrorKind};

/// The first pause before going round the nodes again, and after a quota answer that names none.
const PASS_PAUSE: Duration = Duration::from_millis(25);
const QUOTA_PAUSE: Duration = Duration::from_millis(50);
/// Bounds on moving a request that no node will take: about a second, or this many tries.
const MAX_PASSES: u32 = 6;
const MAX_MOVES: u32 = 64;
/// A call with no deadline waits this long for the first list or for a `Retry-After`, and gives up
/// after this many connections have timed out.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
const MAX_SILENT_DIALS: u16 = 8;

impl<T: Transport> Dispatcher<T> {
    /// Runs `job` to its last response, whatever the status. Safe to cancel.
    pub(crate) async fn run<R: SourceFor<T>>(
        &self,
        job: &Job<'_, R>,
        admitted: Admitted,
    ) -> Result<Box<Reply<T::Exchange>>, Error> {
        let Admitted { mut permit, observation, at, allowed, deadline } = admitted;
        if let Some(sampled) = permit.sampled.filter(|_| job.class() != Class::LongRunning) {
            let (class, made) = (job.class(), deadline - allowed);
            let for_attempt = self.attempt_timeout(job).unwrap_or(allowed);
            let allowed = job.time_allowed(allowed).min(for_attempt);
            let report = Report { class, made, admitted: at, allowed, sampled, returned: None };
            permit.report = Some(Box::new(report));
        }
        let (signals, history) = (&Signals::default(), History::default());
        let mut progress = Progress {
            dispatcher: self,
            job,
            signals,
            permit: &permit,
            span: &observation.span,
            admitted: at,
            deadline,
            history,
        };
        let mut result = progress.retry_loop().await;

        let is_answered = progress.history.is_answered;
        match &result {
            Ok(reply) => observation.replied(reply.head.status, is_answered),
            Err(error) => observation.failed(error),
        }
        if let Some(report) = &mut permit.report {
            let is_answered = match &result {
                // An answer to a copy says nothing of how long the first attempt's queue is.
                Ok(_) if signals.is_superseded.load(Relaxed) => None,
                Ok(reply) => reply.delivery.failures.is_empty().then_some(true),
                Err(error) => (error.kind() == ErrorKind::Timeout).then_some(false),
            };
            let later_calls = self.admission.admitted() - report.sampled.number;
            report.returned = Some(Return { at: Instant::now(), is_answered, later_calls });
        }
        // Other bodies give the place back as they are read, but a stream may go unread for long.
        if let Some(rest) = result.as_mut().ok().and_then(|reply| reply.rest.as_mut())
            && !job.may_stay_quiet
        {
            rest.permit = Some(permit);
        }
        result
    }
}

impl<T: Transport, R: SourceFor<T>> Progress<'_, T, R> {
    async fn retry_loop(&mut self) -> Result<Box<Reply<T::Exchange>>, Error> {
        let (job, mut now) = (self.job, self.admitted);
        let error = loop {
            let lease = match self.pick() {
                Some(lease) => lease,
                None => match Box::pin(self.wait_for_a_node()).await {
                    Ok(lease) => {
                        now = Instant::now();
                        lease
                    }
                    Err(error) => break error,
                },
            };
            if self.history.begun > 0 {
                self.dispatcher.retries.fetch_add(1, Relaxed);
            }
            let attempted = if self.may_hedge() {
                self.hedged(lease, now).await
            } else {
                self.begin(now).run(lease).await
            };
            let mut failure = match attempted {
                Ok(mut reply) => {
                    if self.history.passes > 0 {
                        self.dispatcher.recovery.notify_waiters();
                    }
                    self.history.add_to_reply(&mut reply, true, job);
                    return Ok(reply);
                }
                Err(failure) => failure,
            };
            self.history.record(&mut failure, job, self.dispatcher);
            let Some(pause) = self.pause_before_retry(&failure.cause) else {
                match failure.cause.into_result(&self.dispatcher.environment.random) {
                    Ok(mut reply) => {
                        self.history.add_to_reply(&mut reply, false, job);
                        return Ok(reply);
                    }
                    Err(error) => break error,
                }
            };
            drop(failure);
            if !pause.is_zero() {
                Box::pin(sleep(pause)).await;
            }
            now = Instant::now();
            if now >= self.deadline {
                break timed_out();
            }
        };
        Err(self.history.add_to_error(error, job))
    }

    /// Waits for the first list, or pauses before another pass over nodes that have all failed.
    async fn wait_for_a_node(&mut self) -> Result<Lease, Error> {
        let engine = &self.dispatcher.engine;
        if self.history.tried.is_empty() {
            timeout(self.longest_wait(), engine.first_list())
                .await
                .map_err(|_| engine.no_node())?;
            engine.check_open()?;
        } else {
            self.history.tried.clear();
            self.history.passes += 1;
            self.history.skipped_a_hung_node = engine.fleet().has_hung_node();
            let pause = pause(PASS_PAUSE, self.history.passes, &self.dispatcher.environment.random);
            let asked = self.history.wait_ends.take().map(|end| end - Instant::now());
            let asked = asked.filter(|&wait| wait < self.longest_wait()).unwrap_or_default();
            // A pause that reached the deadline would waste the last chance.
            let pause = pause.min((self.deadline - Instant::now()) / 2).max(asked);
            timeout(pause, self.dispatcher.recovery.notified()).await.ok();
            if Instant::now() >= self.deadline {
                return Err(timed_out());
            }
        }
        self.pick().ok_or_else(|| engine.no_node())
    }

    fn has_deadline(&self) -> bool {
        is_deadline(self.deadline - self.admitted)
    }

    fn longest_wait(&self) -> Duration {
        if self.has_deadline() { self.deadline - Instant::now() } else { LONGEST_WAIT }
    }

    /// `None` if there is to be no retry.
    fn pause_before_retry(&mut self, cause: &Cause<T::Exchange>) -> Option<Duration> {
        let (time_left, verdict) = (self.longest_wait(), cause.verdict());
        let Self { dispatcher, job, history, .. } = &*self;
        let (retry, random) = (&dispatcher.settings.retry, &dispatcher.environment.random);
        if time_left.is_zero() || !job.request.is_replayable() || job.only_on.is_some() {
            return None;
        }
        let asked = history.retry_after.unwrap_or_default();
        let pause = match verdict.next {
            Next::Accept | Next::GiveUp => return None,
            Next::Move => {
                let may_move = history.passes < MAX_PASSES
                    && history.moves < MAX_MOVES
                    && (self.has_deadline() || history.silent_dials < MAX_SILENT_DIALS);
                // A hung node has refused nothing, and may wake before the deadline.
                let may_wait = history.skipped_a_hung_node && self.has_deadline();
                return (may_move || may_wait).then_some(Duration::ZERO);
            }
            Next::Wait => asked + pause(QUOTA_PAUSE.max(retry.backoff), history.reached, random),
            // One node's `Retry-After` speaks for that node alone. It is waited for once the
            // request has no other node left, or three have failed it.
            Next::Retry => {
                let is_alone = history.tried.len() >= dispatcher.engine.fleet().members().len();
                let asked = if is_alone || history.reached > 2 { asked } else { Duration::ZERO };
                asked + pause(retry.backoff, history.reached, random)
            }
        };
        let is_allowed = history.reached < retry.max_attempts && pause < time_left;
        // A write is not resent because we stopped waiting, since the first copy may yet land.
        let may_land = matches!(cause, Cause::Transport(TransportError::Silent))
            && !job.is_read()
            && retry.hung_write_delay().is_none();
        let is_safe = !verdict.may_have_run || (retry.may_replay(job) && !may_land);
        let is_free = !history.failed_in_rotation;
        (is_allowed && is_safe && (is_free || dispatcher.pay_for_retry())).then_some(())?;
        self.history.has_paid_for_retry = !is_free;
        Some(pause)
    }
}
