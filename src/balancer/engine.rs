//! The state that a balancer's handles and background tasks share.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::membership::{Membership, NodeList};
use super::refresh_state::RefreshState;
use super::settings::BalancerSettings;
use super::stats::{NodeStats, Stats};
use super::tasks::Tasks;
use crate::balance::{Actions, Clock, Fleet, Lease, Nanos, NodeReport, PickRequest};
use crate::endpoint::Endpoint;
use crate::error::{Error, ErrorKind};

/// The monitor ticks at least once a second, so a longer silence means that its runtime has ended,
/// or that nobody runs it.
const LONGEST_SILENCE: Nanos = 1_500_000_000;

/// How a client takes part in the background work. A bare balancer observes nothing.
pub(crate) trait Observer: Send + Sync {
    /// Sees a new list of members just before picks do.
    fn prepare(&self, _members: &Arc<[Endpoint]>) {}
    fn after_tick(self: Arc<Self>, _actions: Actions) {}
    fn add_stats(&self, _stats: &mut Stats) {}
}

impl Observer for () {}

/// Tokio's clock, counted from the engine's start.
impl Clock for Instant {
    fn now(&self) -> Nanos {
        self.elapsed().as_nanos() as Nanos
    }
}

pub(crate) struct Engine {
    pub(super) fleet: Fleet,
    tasks: Tasks,
    pub(super) refresh: RefreshState,
    pub(super) node_list: watch::Sender<NodeList>,
    is_closed: AtomicBool,
    started: Instant,
    /// When the monitor is overdue, unless it ticks again first.
    overdue_at: AtomicU64,
    #[cfg(feature = "metrics")]
    pub(crate) metrics_label: String,
}

impl Engine {
    pub(crate) fn new(settings: BalancerSettings) -> Result<Arc<Self>, Error> {
        settings.validate()?;
        let started = Instant::now();
        Ok(Arc::new(Self {
            started,
            overdue_at: AtomicU64::new(LONGEST_SILENCE),
            tasks: Tasks::new()?,
            refresh: RefreshState::new(&settings),
            fleet: Fleet::new(settings.policy, Arc::new(started), settings.environment.random),
            node_list: watch::Sender::default(),
            is_closed: AtomicBool::new(false),
            #[cfg(feature = "metrics")]
            metrics_label: settings.metrics_label,
        }))
    }

    /// `None` if there is no node, or none is left that the request has not tried.
    #[inline]
    pub(crate) fn pick(&self, request: &PickRequest<'_>) -> Option<Lease> {
        self.fleet.pick(request)
    }

    pub(crate) fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    /// Runs `task` until it ends or the balancer does. It must not hold a public handle.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(task);
    }

    /// Like [`spawn`](Self::spawn), for a task that is started again if it panics or its runtime stops.
    pub(crate) fn keep_running<F>(&self, start: impl Fn() -> F + Send + Sync + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.tasks.keep_running(Arc::new(move || Box::pin(start())));
    }

    pub(super) fn note_tick(&self) {
        self.overdue_at.store(self.started.now() + LONGEST_SILENCE, Relaxed);
    }

    /// Moves the background tasks to a thread of their own if their runtime has stopped running them.
    #[inline]
    pub(crate) fn check_tasks(&self, now: Instant) {
        self.check_tasks_at((now - self.started).as_nanos() as Nanos);
    }

    #[inline]
    pub(super) fn check_tasks_at(&self, now: Nanos) {
        if now >= self.overdue_at.load(Relaxed) {
            self.revive();
        }
    }

    /// Waits for something that a background task provides. That task's runtime may stop meanwhile,
    /// and no other call need come to notice.
    pub(crate) async fn wait_for_task<T>(&self, result: impl Future<Output = T>) -> T {
        let mut result = pin!(result);
        loop {
            let overdue_at = self.started + Duration::from_nanos(self.overdue_at.load(Relaxed));
            match timeout_at(overdue_at, &mut result).await {
                Ok(result) => return result,
                Err(_) => self.check_tasks(Instant::now()),
            }
        }
    }

    #[cold]
    fn revive(&self) {
        self.note_tick();
        let stopped = "the runtime that started the balancer has stopped running it";
        match self.tasks.leave_runtime() {
            Ok(true) => {
                tracing::warn!("{stopped}; its background tasks move to a thread of their own")
            }
            Ok(false) => {}
            Err(error) => {
                self.refresh.note_failure(format!("{stopped}, and no thread can: {error}"))
            }
        }
    }

    pub(crate) fn stats(&self, observer: &dyn Observer) -> Stats {
        let node = |report: NodeReport| NodeStats {
            endpoint: report.node.labelled_endpoint(),
            datacenter: report.node.labelled_endpoint().datacenter().map(str::to_owned),
            rack: report.node.labelled_endpoint().rack().map(str::to_owned),
            state: report.state,
            requests: report.requests,
            failures: report.failures,
            in_flight: report.node.in_flight(),
            latency: report.latency,
            connections: 0,
            cache_hits: report.node.cache_hits.load(Relaxed),
            cache_misses: report.node.cache_misses.load(Relaxed),
            offloaded_share: report.node.offloaded_share(),
        };
        let (members, unlisted) = self.fleet.reports();
        let mut stats = Stats {
            nodes: members.into_iter().map(node).collect(),
            old_balancer: unlisted.map(node),
            retries: 0,
            hedges: 0,
            hedge_wins: 0,
            queued: 0,
            refused_signatures: 0,
            scope: None,
            shed: 0,
            ring_hops: self.fleet.hops(),
            local_share: self.fleet.local_share(),
            discovery: self.refresh.stats(),
        };
        observer.add_stats(&mut stats);
        stats
    }

    pub(crate) fn membership(&self) -> Membership {
        Membership(self.node_list.subscribe())
    }

    /// Completes once the first list is in, or never will be.
    pub(crate) async fn first_list(&self) {
        let mut node_list = self.node_list.subscribe();
        self.wait_for_task(node_list.wait_for(|it| it.nodes.is_some() || it.is_closed)).await.ok();
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<(), Error> {
        if self.is_closed.load(Relaxed) {
            return Err(Error::new(ErrorKind::Closed, "the balancer was shut down"));
        }
        Ok(())
    }

    /// Says why a pick found nothing.
    #[cold]
    pub(crate) fn no_node(&self) -> Error {
        self.check_tasks(Instant::now());
        self.refresh.note_traffic();
        if self.node_list.borrow().nodes.is_none() {
            let why = self
                .refresh
                .stats()
                .last_error
                .unwrap_or_else(|| "discovery has not answered".to_owned());
            Error::new(ErrorKind::Discovery, format!("no node is known yet: {why}"))
        } else if self.fleet.members().is_empty() {
            Error::new(ErrorKind::Unreachable, "discovery lists no node")
        } else {
            Error::new(ErrorKind::Unreachable, "no node is left to try")
        }
    }

    /// Refuses new requests, while the background work goes on.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    pub(super) fn stop(&self) {
        self.close();
        self.node_list.send_modify(|node_list| node_list.is_closed = true);
        self.tasks.stop();
    }

    pub(super) async fn shutdown(&self) {
        self.stop();
        self.tasks.stopped().await;
    }
}
