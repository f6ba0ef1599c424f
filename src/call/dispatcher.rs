//! What all of a client's calls share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::admission::{Admission, Permit};
use super::budget::Budget;
use super::hedge::Hedger;
use super::options::RequestOptions;
use super::rollout::Rollout;
use super::settings::CallSettings;
use crate::balance::Node;
use crate::balancer::{Engine, Stats};
use crate::environment::Environment;
use crate::error::{Attempt, Error, ErrorKind, LONGEST_PERIOD};
use crate::log_limit::LogLimit;

pub(crate) struct Dispatcher<T> {
    pub(super) engine: Arc<Engine>,
    pub(super) transport: Arc<T>,
    pub(super) settings: CallSettings,
    pub(super) environment: Environment,
    pub(super) admission: Arc<Admission>,
    pub(super) requests: AtomicU64,
    pub(super) retries: AtomicU64,
    pub(super) retry_budget: Budget,
    pub(super) hedger: Hedger,
    /// With the node that stands for its old load balancer.
    pub(super) rollout: Option<(Rollout, Arc<Node>)>,
    log_limit: LogLimit,
}

/// A call that may go ahead.
pub(crate) struct Admitted {
    pub(super) permit: Permit,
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
            admission: Admission::new(&settings),
            requests: AtomicU64::new(0),
            retries: AtomicU64::new(0),
            retry_budget: Budget::new(settings.retry.budget),
            hedger: Hedger::new(&settings.hedge),
            rollout: settings.rollout.as_ref().map(|rollout| (rollout.clone(), node(rollout))),
            log_limit: LogLimit::new(10, Duration::from_secs(1)),
            engine,
            transport,
            settings,
            environment,
        }
    }

    /// Starts a call's deadline, and waits for its turn. `size` is the memory that it holds.
    pub(crate) async fn admit(
        &self,
        options: &RequestOptions,
        size: usize,
    ) -> Result<Admitted, Error> {
        self.engine.check_open()?;
        let allowed = options.deadline.unwrap_or(self.settings.deadline).min(LONGEST_PERIOD);
        if allowed.is_zero() {
            let message = "the deadline passed before the request was sent";
            return Err(Error::new(ErrorKind::Timeout, message));
        }
        let now = Instant::now();
        self.engine.check_tasks(now);
        let deadline = now + allowed;
        let (permit, at) = match self.admission.try_enter() {
            Some(permit) => (permit, now),
            None => {
                let queued = self.admission.queue_up(size, now, deadline, &self.environment.random);
                (Box::pin(queued).await?, Instant::now())
            }
        };
        self.requests.fetch_add(1, Relaxed);
        Ok(Admitted { permit, at, allowed, deadline })
    }

    pub(crate) fn settings(&self) -> &CallSettings {
        &self.settings
    }

    pub(crate) fn add_stats(&self, stats: &mut Stats) {
        stats.retries = self.retries.load(Relaxed);
        stats.hedges = self.hedger.hedges.load(Relaxed);
        stats.shed = self.admission.shed();
    }

    /// To be called every second or so, so that old traffic does not set the retry budget's cap.
    pub(crate) fn measure_traffic(&self) {
        self.retry_budget.measure(self.requests.load(Relaxed));
    }

    pub(super) fn pay_for_retry(&self) -> bool {
        self.retry_budget.withdraw(self.requests.load(Relaxed))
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
