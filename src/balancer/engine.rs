//! What gives a fleet a real clock: its life cycle, and the task that ticks it.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::builder::BalancerSettings;
use super::membership::{Membership, Roster};
use super::refresh::{self, Refresh};
use super::stats::Stats;
use super::tasks::Tasks;
use crate::balance::{Chores, Clock, Fleet, Nanos, Node, Symptom};
use crate::discovery::Discover;
use crate::endpoint::Endpoint;
use crate::error::{Error, ErrorKind};
use crate::log_limit::LogLimit;

/// How long without traffic before the ticks slow down, and how slow they then are.
const DOZE_AFTER: Duration = Duration::from_millis(250);
const DOZING_TICK: Duration = Duration::from_secs(1);

/// The I/O that a client adds to the engine. A bare balancer has none.
pub(crate) trait Upkeep: Send + Sync {
    fn carry_out(self: Arc<Self>, _chores: Chores) {}
    fn see_off(self: Arc<Self>, _departed: Vec<Arc<Node>>) {}
    fn add_stats(&self, _stats: &mut Stats) {}
}

impl Upkeep for () {}

/// Tokio's clock, counted from the engine's start.
impl Clock for Instant {
    fn now(&self) -> Nanos {
        self.elapsed().as_nanos() as Nanos
    }
}

pub(crate) struct Engine {
    pub(crate) fleet: Fleet,
    pub(crate) tasks: Tasks,
    pub(super) refresh: Refresh,
    pub(super) roster: watch::Sender<Roster>,
    is_closed: AtomicBool,
    #[cfg(feature = "metrics")]
    metrics_label: String,
}

impl Engine {
    pub(crate) fn new(settings: BalancerSettings) -> Result<Arc<Self>, Error> {
        settings.validate()?;
        Ok(Arc::new(Self {
            tasks: Tasks::new()?,
            refresh: Refresh::new(&settings),
            fleet: Fleet::new(
                settings.policy,
                Arc::new(Instant::now()),
                settings.environment.random,
            ),
            roster: watch::Sender::default(),
            is_closed: AtomicBool::new(false),
            #[cfg(feature = "metrics")]
            metrics_label: settings.metrics_label,
        }))
    }

    pub(crate) async fn connect(
        self: &Arc<Self>,
        mut discovery: impl Discover,
        upkeep: Arc<dyn Upkeep>,
    ) -> Result<(), Error> {
        let failed =
            |problem| Error::new(ErrorKind::Discovery, format!("discovery failed: {problem}"));
        refresh::once(self, &mut discovery, &upkeep).await.map_err(failed)?;
        if self.fleet.members().is_empty() {
            return Err(failed("it lists no node".to_owned()));
        }
        self.tasks.spawn(refresh::forever(Arc::clone(self), discovery, Arc::clone(&upkeep)));
        self.start_monitor(upkeep);
        Ok(())
    }

    pub(crate) fn connect_lazy(
        self: &Arc<Self>,
        mut discovery: impl Discover,
        upkeep: Arc<dyn Upkeep>,
    ) {
        self.start_monitor(Arc::clone(&upkeep));
        let engine = Arc::clone(self);
        let mut task = Box::pin(async move {
            refresh::and_log(&engine, &mut discovery, &upkeep).await;
            refresh::forever(engine, discovery, upkeep).await;
        });
        // A short fixed list is then in place before this returns.
        (&mut task).now_or_never();
        self.tasks.spawn(task);
    }

    fn start_monitor(self: &Arc<Self>, upkeep: Arc<dyn Upkeep>) {
        #[cfg(feature = "metrics")]
        {
            let (engine, upkeep) = (Arc::clone(self), Arc::clone(&upkeep));
            let stats = move || engine.stats(&*upkeep);
            self.tasks.spawn(super::metrics::publish_forever(self.metrics_label.clone(), stats));
        }
        self.tasks.spawn(Arc::clone(self).tick_forever(upkeep));
    }

    async fn tick_forever(self: Arc<Self>, upkeep: Arc<dyn Upkeep>) {
        let mut last_traffic = Instant::now();
        let log_limit = LogLimit::new(10, Duration::from_secs(1));
        loop {
            if last_traffic.elapsed() >= DOZE_AFTER {
                self.fleet.doze();
                if timeout(DOZING_TICK, poll_fn(|context| self.fleet.poll_traffic(context)))
                    .await
                    .is_ok()
                {
                    last_traffic = Instant::now();
                }
            } else {
                sleep(self.fleet.tick_interval()).await;
            }
            let chores = self.fleet.tick();
            if chores.saw_traffic {
                last_traffic = Instant::now();
                self.refresh.note_traffic();
            }
            if chores.saw_refusal {
                self.refresh.hurry();
            }
            for (node, symptom) in &chores.changes {
                if let Some(suppressed) = log_limit.admit() {
                    log_change(node, *symptom, suppressed);
                }
            }
            Arc::clone(&upkeep).carry_out(chores);
        }
    }

    pub(crate) fn membership(&self) -> Membership {
        Membership(self.roster.subscribe())
    }

    /// Completes once the first list is in, or never will be.
    pub(crate) async fn first_list(&self) {
        self.roster
            .subscribe()
            .wait_for(|roster| roster.nodes.is_some() || roster.is_closed)
            .await
            .ok();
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
        self.refresh.note_traffic();
        if self.roster.borrow().nodes.is_none() {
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

    pub(super) fn stop(&self) {
        self.is_closed.store(true, Relaxed);
        self.roster.send_modify(|roster| roster.is_closed = true);
        self.tasks.stop();
    }

    pub(super) async fn shutdown(&self) {
        self.stop();
        self.tasks.stopped().await;
    }
}

fn log_change(node: &Endpoint, symptom: Option<Symptom>, suppressed: u64) {
    let (zone, machine) = (node.zone(), node.machine());
    match symptom {
        Some(reason) => {
            tracing::warn!(%node, zone, machine, %reason, suppressed, "node taken out of rotation");
        }
        None => tracing::info!(%node, zone, machine, suppressed, "node back in rotation"),
    }
}
