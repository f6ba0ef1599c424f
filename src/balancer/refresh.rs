//! The task that keeps the node list fresh.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::builder::BalancerSettings;
use super::engine::{Engine, Upkeep};
use super::stats::DiscoveryStats;
use crate::discovery::{Discover, MAX_NODES, Translation};
use crate::endpoint::Endpoint;
use crate::environment::Random;
use crate::error::describe;
use crate::log_limit::LogLimit;

const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(10);
/// The least time between polls, however many connections fail.
const HURRIED_INTERVAL: Duration = Duration::from_millis(200);
/// A longer list is built on a blocking thread, so that no request waits for it.
const BUILT_IN_PLACE: usize = 32;
const NODES_LOGGED: usize = 10;

pub(super) struct Refresh {
    interval: Duration,
    idle_interval: Duration,
    translation: Translation,
    random: Random,
    traffic: Notify,
    hurry: Notify,
    status: Mutex<Status>,
    log_limit: LogLimit,
}

#[derive(Default)]
struct Status {
    last_success: Option<Instant>,
    last_error: Option<String>,
    warnings: Vec<String>,
}

impl Refresh {
    pub(super) fn new(settings: &BalancerSettings) -> Self {
        Self {
            interval: settings.refresh_interval,
            idle_interval: settings.idle_refresh_interval.max(settings.refresh_interval),
            translation: settings.translation.clone(),
            random: settings.environment.random.clone(),
            traffic: Notify::new(),
            hurry: Notify::new(),
            status: Mutex::default(),
            log_limit: LogLimit::new(5, Duration::from_secs(60)),
        }
    }

    pub(super) fn note_traffic(&self) {
        self.traffic.notify_one();
    }

    pub(super) fn hurry(&self) {
        self.hurry.notify_one();
    }

    pub(super) fn stats(&self) -> DiscoveryStats {
        let status = self.status.lock();
        DiscoveryStats {
            age: status.last_success.map(|time| time.elapsed()),
            last_error: status.last_error.clone(),
            warnings: status.warnings.clone(),
        }
    }

    /// Completes when the next poll is due.
    async fn due(&self, has_nodes: bool) {
        // Jitter keeps clients that started together from polling together.
        let about = |interval| sleep(self.random.jitter(interval, 0.9, 1.1));
        let after = async |interval, signal: &Notify| {
            about(interval).await;
            signal.notified().await;
        };
        tokio::select! {
            biased;
            () = about(if has_nodes { self.idle_interval } else { self.interval }) => {}
            () = after(self.interval, &self.traffic) => {}
            () = after(HURRIED_INTERVAL, &self.hurry) => {}
        }
    }

    fn note_success(&self, warnings: Vec<String>) {
        let mut status = self.status.lock();
        if status.last_error.take().is_some() {
            tracing::info!("discovery works again");
        }
        for warning in warnings.iter().filter(|warning| !status.warnings.contains(warning)) {
            if let Some(suppressed) = self.log_limit.admit() {
                tracing::warn!(suppressed, "discovery: {warning}");
            }
        }
        (status.last_success, status.warnings) = (Some(Instant::now()), warnings);
    }
}

pub(super) async fn forever(
    engine: Arc<Engine>,
    mut discovery: impl Discover,
    upkeep: Arc<dyn Upkeep>,
) {
    loop {
        tokio::select! {
            biased;
            () = engine.refresh.due(!engine.fleet.members().is_empty()) => {}
            () = discovery.changed() => {}
        }
        and_log(&engine, &mut discovery, &upkeep).await;
        // A source that is always ready must not starve the runtime.
        tokio::task::yield_now().await;
    }
}

pub(super) async fn and_log(
    engine: &Arc<Engine>,
    discovery: &mut impl Discover,
    upkeep: &Arc<dyn Upkeep>,
) {
    if let Err(problem) = once(engine, discovery, upkeep).await {
        if let Some(suppressed) = engine.refresh.log_limit.admit() {
            tracing::warn!(problem, suppressed, "discovery failed; keeping the last good list");
        }
        engine.refresh.status.lock().last_error = Some(problem);
    }
}

pub(super) async fn once(
    engine: &Arc<Engine>,
    discovery: &mut impl Discover,
    upkeep: &Arc<dyn Upkeep>,
) -> Result<(), String> {
    let listed = timeout(DISCOVERY_TIMEOUT, discovery.discover()).await;
    let listed = listed
        .map_err(|_| format!("no answer within {DISCOVERY_TIMEOUT:?}"))?
        .map_err(|error| describe(&*error))?;
    if listed.len() > MAX_NODES {
        return Err(format!("{} nodes are listed, over the limit of {MAX_NODES}", listed.len()));
    }
    engine.refresh.note_success(discovery.warnings());
    let is_short = listed.len() <= BUILT_IN_PLACE;
    let (engine, upkeep) = (Arc::clone(engine), Arc::clone(upkeep));
    let publish = move || publish(&engine, listed, upkeep);
    if is_short {
        publish();
        return Ok(());
    }
    tokio::task::spawn_blocking(publish)
        .await
        .map_err(|error| format!("cannot build the picker: {error}"))
}

fn publish(engine: &Engine, listed: Vec<Endpoint>, upkeep: Arc<dyn Upkeep>) {
    let before = engine.fleet.members();
    let members = listed.into_iter().map(|node| engine.refresh.translation.apply(node)).collect();
    let departed = engine.fleet.set_members(members);
    let after = engine.fleet.members();
    engine.roster.send_if_modified(|roster| {
        roster.nodes.replace(Arc::clone(&after)).is_none() || departed.is_some()
    });
    if let Some(departed) = departed {
        let (added, removed) = (missing_from(&before, &after), missing_from(&after, &before));
        tracing::info!(nodes = after.len(), ?added, ?removed, "membership changed");
        upkeep.see_off(departed);
    }
}

/// The first few of `nodes` that `list` lacks.
fn missing_from<'a>(list: &[Endpoint], nodes: &'a [Endpoint]) -> Vec<&'a str> {
    let listed: HashSet<_> = list.iter().map(Endpoint::url).collect();
    nodes.iter().map(Endpoint::url).filter(|url| !listed.contains(url)).take(NODES_LOGGED).collect()
}
