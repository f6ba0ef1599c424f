//! What all of a client's calls share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::admission::Admission;
use super::budget::Budget;
use super::hedge::Hedger;
use super::rollout::Rollout;
use super::settings::CallSettings;
use crate::balance::Node;
use crate::balancer::{Engine, Stats};
use crate::environment::Environment;
use crate::error::Attempt;
use crate::log_limit::LogLimit;

pub(crate) struct Dispatcher<T> {
    pub(super) engine: Arc<Engine>,
    pub(super) transport: Arc<T>,
    pub(super) settings: CallSettings,
    pub(super) environment: Environment,
    pub(super) admission: Admission,
    pub(super) requests: AtomicU64,
    pub(super) retries: AtomicU64,
    pub(super) retry_budget: Budget,
    pub(super) hedger: Option<Hedger>,
    /// With the node that stands for its old load balancer.
    pub(super) rollout: Option<(Rollout, Arc<Node>)>,
    log_limit: LogLimit,
}

impl<T> Dispatcher<T> {
    pub(crate) fn new(
        engine: Arc<Engine>,
        transport: Arc<T>,
        settings: CallSettings,
        environment: Environment,
    ) -> Self {
        let node = |rollout: &Rollout| engine.fleet().unlisted_node(rollout.old_balancer().clone());
        Self {
            admission: Admission::new(settings.max_in_flight, settings.max_queued),
            requests: AtomicU64::new(0),
            retries: AtomicU64::new(0),
            retry_budget: Budget::new(settings.retry.budget),
            hedger: settings.hedge.as_ref().map(Hedger::new),
            rollout: settings.rollout.as_ref().map(|rollout| (rollout.clone(), node(rollout))),
            log_limit: LogLimit::new(10, Duration::from_secs(1)),
            engine,
            transport,
            settings,
            environment,
        }
    }

    pub(crate) fn settings(&self) -> &CallSettings {
        &self.settings
    }

    pub(crate) fn add_stats(&self, stats: &mut Stats) {
        stats.retries = self.retries.load(Relaxed);
        stats.hedges = self.hedger.as_ref().map_or(0, |hedger| hedger.hedges.load(Relaxed));
        stats.shed = self.admission.shed.load(Relaxed);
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
