//! What all of a client's requests share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::Uri;
use tokio::time::{Instant, sleep};

use super::admission::Admission;
use super::budget::Budget;
use super::builder::ClientSettings;
use super::hedge::Hedger;
use super::job::Job;
use super::journey::Journey;
use super::reply::Reply;
use super::rollout::Rollout;
use crate::balance::{Chores, Node, ProbeResult};
use crate::balancer::{Engine, Stats, Upkeep};
use crate::error::{Attempt, Error, ErrorKind, LONGEST_PERIOD};
use crate::log_limit::LogLimit;
use crate::transport::{Connector, Pool};

const LONGEST_SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Dispatcher {
    pub(crate) engine: Arc<Engine>,
    pub(crate) settings: ClientSettings,
    connector: Connector,
    admission: Admission,
    requests: AtomicU64,
    pub(super) retries: AtomicU64,
    pub(super) retry_budget: Budget,
    pub(super) hedger: Option<Hedger>,
    pub(super) rollout: Option<(Rollout, Arc<Node>)>,
    pub(super) probe_target: Option<Uri>,
    log_limit: LogLimit,
}

impl Dispatcher {
    pub(super) fn start(
        engine: Arc<Engine>,
        settings: ClientSettings,
        connector: Connector,
    ) -> Result<Arc<Self>, Error> {
        let with_node = |rollout: Rollout| {
            let node = engine.fleet.outsider(rollout.old_balancer.clone());
            connector.check(node.endpoint()).map(|()| (rollout, node))
        };
        let dispatcher = Arc::new(Self {
            admission: Admission::new(settings.max_in_flight, settings.max_queued),
            requests: AtomicU64::new(0),
            retries: AtomicU64::new(0),
            retry_budget: Budget::new(settings.retry.budget),
            hedger: settings.hedge.as_ref().map(Hedger::new),
            rollout: settings.rollout.clone().map(with_node).transpose()?,
            probe_target: settings.probe_target()?,
            log_limit: LogLimit::new(10, Duration::from_secs(1)),
            engine,
            settings,
            connector,
        });
        dispatcher.engine.tasks.spawn(Arc::clone(&dispatcher).sweep_forever());
        Ok(dispatcher)
    }

    /// Runs `job` to its last response, whatever the status. Safe to cancel.
    pub(crate) async fn run(&self, job: &Job<'_>) -> Result<Box<Reply>, Error> {
        self.engine.check_open()?;
        let limit = job.options.deadline.unwrap_or(self.settings.deadline).min(LONGEST_PERIOD);
        if limit.is_zero() {
            return Err(Error::new(
                ErrorKind::Timeout,
                "the deadline passed before the request was sent",
            ));
        }
        let mut now = Instant::now();
        let deadline = now + limit;
        let permit = match self.admission.try_enter() {
            Some(permit) => permit,
            None => {
                let permit =
                    Box::pin(self.admission.queue_up(deadline, &self.environment().random)).await?;
                now = Instant::now();
                permit
            }
        };
        self.requests.fetch_add(1, Relaxed);
        let mut reply = Journey::new(self, job, deadline).run(now).await?;
        if let Some(stream) = &mut reply.stream {
            stream.permit = Some(permit);
        }
        Ok(reply)
    }

    pub(super) fn pool<'n>(&self, node: &'n Node) -> &'n Arc<Pool> {
        node.attach(|| {
            Arc::new(Pool::new(
                self.connector.dialer(node.endpoint()),
                self.settings.max_connections_per_node,
            ))
        })
    }

    pub(crate) fn environment(&self) -> &crate::environment::Environment {
        &self.connector.environment
    }

    pub(super) fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub(super) fn pay_for_retry(&self) -> bool {
        self.retry_budget.withdraw(self.requests())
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

    pub(super) fn close_pools(&self) {
        self.for_each_pool(Pool::close);
    }

    fn for_each_pool(&self, visit: impl Fn(&Pool)) {
        let nodes = self.engine.fleet.nodes();
        let old_balancer = self.rollout.iter().map(|(_, node)| node);
        nodes.iter().chain(old_balancer).filter_map(|node| opened_pool(node)).for_each(visit);
    }

    async fn sweep_forever(self: Arc<Self>) {
        let interval = (self.settings.idle_timeout / 4)
            .clamp(Duration::from_millis(1), LONGEST_SWEEP_INTERVAL);
        let max_sweeps = self.settings.idle_timeout.div_duration_f64(interval).ceil() as u32;
        loop {
            sleep(interval).await;
            self.for_each_pool(|pool| pool.sweep(max_sweeps));
            self.retry_budget.measure(self.requests());
        }
    }
}

impl Upkeep for Dispatcher {
    fn carry_out(self: Arc<Self>, chores: Chores) {
        for node in chores.stranded {
            self.pool(&node).strand();
        }
        for probe in chores.probes {
            let dispatcher = Arc::clone(&self);
            self.engine.tasks.spawn(async move {
                let result = dispatcher.examine(&probe).await;
                if matches!(result, ProbeResult::Refused | ProbeResult::Unanswered) {
                    dispatcher.pool(&probe.node).discard_idle();
                }
                dispatcher.engine.fleet.record_probe(&probe.node, result);
            });
        }
    }

    fn add_stats(&self, stats: &mut Stats) {
        for entry in &mut stats.nodes {
            let node = self.engine.fleet.node(&entry.endpoint);
            entry.connections = node.as_deref().and_then(opened_pool).map_or(0, Pool::connections);
        }
        stats.retries = self.retries.load(Relaxed);
        stats.hedges = self.hedger.as_ref().map_or(0, |hedger| hedger.hedges.load(Relaxed));
        stats.shed = self.admission.shed.load(Relaxed);
    }

    fn see_off(self: Arc<Self>, departed: Vec<Arc<Node>>) {
        for node in departed {
            opened_pool(&node).into_iter().for_each(Pool::close);
            if node.in_flight() > 0 {
                let dispatcher = Arc::clone(&self);
                self.engine.tasks.spawn(async move { dispatcher.watch_departed(node).await });
            }
        }
    }
}

/// A node gets its pool when it is first used.
fn opened_pool(node: &Node) -> Option<&Pool> {
    node.attachment::<Arc<Pool>>().map(|pool| &**pool)
}
