//! What all of a client's calls share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::admission::{Admission, Arrival, Permit};
use super::budget::{Budget, SAVINGS};
use super::hedge::Hedger;
use super::job::{Job, RequestSource};
use super::observation::Observation;
use super::rollout::Rollout;
use super::settings::CallSettings;
use super::spans;
use super::timers::Timers;
use crate::balance::Node;
use crate::balancer::{Engine, Stats};
use crate::environment::Environment;
use crate::error::{Attempt, Error, ErrorKind, LONGEST_PERIOD};
use crate::log_limit::LogLimit;
use crate::sync::StripedArc;

pub(crate) struct Dispatcher<T> {
    pub(super) engine: Arc<Engine>,
    pub(super) transport: Arc<T>,
    pub(super) settings: CallSettings,
    pub(super) environment: Environment,
    pub(super) admission: StripedArc<Admission>,
    pub(super) retries: AtomicU64,
    pub(super) retry_budget: Budget,
    pub(super) hedger: Hedger,
    pub(super) timers: Timers,
    /// Tells the calls that pause after every node has failed them that one of them got through.
    pub(super) recovery: Notify,
    /// With the node that stands for its old load balancer.
    pub(super) rollout: Option<(Rollout, Arc<Node>)>,
    log_limit: LogLimit,
    #[cfg(feature = "metrics")]
    metrics: super::metrics::CallMetrics,
}

/// A call that may go ahead.
pub(crate) struct Admitted {
    pub(super) permit: Permit,
    pub(super) observation: Observation,
    pub(super) at: Instant,
    pub(super) allowed: Duration,
    pub(crate) deadline: Instant,
}

impl<T> Dispatcher<T> {
    pub(crate) fn new(
        engine: Arc<Engine>,
        transport: Arc<T>,
        settings: CallSettings,
        environment: Environment,
    ) -> Self {
        let node = |rollout: &Rollout| engine.fleet().unlisted_node(rollout.old_balancer());
        Self {
            admission: Admission::new(&settings, Arc::clone(engine.fleet().gauges())),
            retries: AtomicU64::new(0),
            retry_budget: Budget::new(settings.retry.budget, SAVINGS),
            hedger: Hedger::new(&settings.hedge),
            timers: Timers::default(),
            recovery: Notify::new(),
            rollout: settings.rollout.as_ref().map(|rollout| (rollout.clone(), node(rollout))),
            log_limit: LogLimit::new(10, Duration::from_secs(1)),
            #[cfg(feature = "metrics")]
            metrics: super::metrics::CallMetrics::new(&engine.metrics_label),
            engine,
            transport,
            settings,
            environment,
        }
    }

    /// Starts a call's deadline, and waits for its turn.
    pub(crate) async fn admit<R: RequestSource>(
        &self,
        job: &Job<'_, R>,
    ) -> Result<Admitted, Error> {
        let now = Instant::now();
        let observation = Observation {
            span: spans::of_call(job),
            #[cfg(feature = "metrics")]
            timer: self.metrics.start(job.operation(), now),
        };
        let allowed = job.options.deadline.unwrap_or(self.settings.deadline).min(LONGEST_PERIOD);
        let deadline = now + allowed;
        let entered = match self.try_enter(now, allowed) {
            Ok(Some(permit)) => Ok((permit, now)),
            Ok(None) => Box::pin(self.queue_up(job, now, deadline)).await,
            Err(error) => Err(error),
        };
        match entered {
            Ok((permit, at)) => Ok(Admitted { permit, observation, at, allowed, deadline }),
            Err(error) => {
                observation.failed(&error);
                Err(error)
            }
        }
    }

    #[inline]
    fn try_enter(&self, now: Instant, allowed: Duration) -> Result<Option<Permit>, Error> {
        self.engine.check_open()?;
        if allowed.is_zero() {
            let message = "the deadline passed before the request was sent";
            return Err(Error::new(ErrorKind::Timeout, message));
        }
        self.engine.check_tasks(now);
        Ok(self.admission.try_enter())
    }

    /// Also returns when the call's turn came.
    async fn queue_up<R: RequestSource>(
        &self,
        job: &Job<'_, R>,
        now: Instant,
        deadline: Instant,
    ) -> Result<(Permit, Instant), Error> {
        let (class, bytes, allowed) =
            (job.class(), job.request.size(), job.time_allowed(deadline - now));
        let arrival = Arrival { class, bytes, made: now, deadline, allowed };
        let is_node_crowded = || self.engine.fleet().is_owner_crowded(&job.pick_request());
        let permit =
            self.admission.queue_up(arrival, is_node_crowded, &self.environment.random).await?;
        #[cfg(feature = "metrics")]
        self.metrics.record_wait(now.elapsed());
        Ok((permit, Instant::now()))
    }

    /// Whether no call is under way, or waits for its turn.
    pub(crate) fn is_idle(&self) -> bool {
        self.admission.is_idle()
    }

    pub(crate) fn settings(&self) -> &CallSettings {
        &self.settings
    }

    #[inline]
    pub(super) fn attempt_timeout<R>(&self, job: &Job<'_, R>) -> Option<Duration> {
        job.attempt_timeout.or(self.settings.attempt_timeout)
    }

    pub(crate) fn add_stats(&self, stats: &mut Stats) {
        stats.retries = self.retries.load(Relaxed);
        stats.hedges = self.hedger.hedges.load(Relaxed);
        stats.hedge_wins = self.hedger.wins.load(Relaxed);
        (stats.shed, stats.queued) = self.admission.shed_and_queued();
    }

    /// To be called every second or so, so that the retry budget and the adaptive limit keep up.
    pub(crate) fn measure_traffic(&self) {
        self.retry_budget.measure(self.admission.admitted());
        self.admission.review();
        #[cfg(feature = "metrics")]
        self.metrics.renew();
    }

    pub(super) fn pay_for_retry(&self) -> bool {
        self.retry_budget.withdraw(self.admission.admitted())
    }

    pub(super) fn log_failure(&self, attempt: &Attempt) {
        if tracing::enabled!(tracing::Level::WARN)
            && let Some(suppressed) = self.log_limit.admit()
        {
            let node = attempt.endpoint();
            let (zone, machine, cause) = (node.zone(), node.machine(), attempt.cause());
            tracing::warn!(%node, zone, machine, cause, may_have_run = attempt.may_have_run(), suppressed, "attempt failed");
        }
    }
}
