//! Starting the background tasks, and the task that ticks the monitor.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::engine::{Engine, Observer};
use super::refresh;
use crate::balance::Symptom;
use crate::discovery::Discover;
use crate::endpoint::Endpoint;
use crate::error::{Error, ErrorKind};
use crate::log_limit::LogLimit;

/// How long without a request before the ticks slow down, and how slow they then are.
const IDLE_AFTER: Duration = Duration::from_millis(250);
const IDLE_TICK: Duration = Duration::from_secs(1);

/// Returns once the first list is in.
pub(crate) async fn start(
    engine: &Arc<Engine>,
    mut discovery: impl Discover,
    observer: Arc<dyn Observer>,
) -> Result<(), Error> {
    validate(&discovery)?;
    let failed = |problem| Error::new(ErrorKind::Discovery, format!("discovery failed: {problem}"));
    refresh::once(engine, &mut discovery, &observer).await.map_err(failed)?;
    if engine.fleet.members().is_empty() {
        return Err(failed("it lists no node".to_owned()));
    }
    start_tasks(engine, discovery, observer, true);
    Ok(())
}

/// A short fixed list is in place before this returns.
pub(crate) fn start_lazy(
    engine: &Arc<Engine>,
    discovery: impl Discover,
    observer: Arc<dyn Observer>,
) -> Result<(), Error> {
    validate(&discovery)?;
    start_tasks(engine, discovery, observer, false);
    Ok(())
}

pub(super) fn validate(discovery: &impl Discover) -> Result<(), Error> {
    discovery.validate_source().map_err(|problem| Error::config("nodes", problem))
}

fn start_tasks(
    engine: &Arc<Engine>,
    discovery: impl Discover,
    observer: Arc<dyn Observer>,
    has_list: bool,
) {
    let parts = || (Arc::clone(engine), Arc::clone(&observer));
    #[cfg(feature = "metrics")]
    {
        let (shared, observer) = parts();
        let publisher = Arc::new(Mutex::new(super::metrics::Publisher::new(&engine.metrics_label)));
        engine.keep_running(move || {
            let (engine, observer, publisher) =
                (shared.clone(), observer.clone(), publisher.clone());
            async move { publisher.lock().await.run(|| engine.stats(&*observer)).await }
        });
    }
    let (shared, ticked) = parts();
    engine.keep_running(move || tick_forever(shared.clone(), ticked.clone()));

    // The source outlives the task, so that a new task can carry on with it.
    let ((shared, observer), source) = (parts(), Arc::new(Mutex::new((discovery, has_list))));
    engine.keep_running(move || {
        let (engine, observer, source) = (shared.clone(), observer.clone(), source.clone());
        async move {
            let (discovery, is_fresh) = &mut *source.lock().await;
            if !std::mem::take(is_fresh) {
                refresh::and_log(&engine, discovery, &observer).await;
            }
            refresh::forever(engine, discovery, observer).await;
        }
    });
}

async fn tick_forever(engine: Arc<Engine>, observer: Arc<dyn Observer>) {
    let mut last_request = Instant::now();
    let log_limit = LogLimit::new(10, Duration::from_secs(1));
    loop {
        if last_request.elapsed() < IDLE_AFTER {
            sleep(engine.fleet.tick_interval()).await;
        } else if timeout(IDLE_TICK, engine.fleet.next_pick()).await.is_ok() {
            last_request = Instant::now();
        }
        engine.note_tick();
        let actions = engine.fleet.tick();
        if actions.awaits_replies {
            last_request = Instant::now();
        }
        if actions.saw_traffic {
            engine.refresh.note_traffic();
        }
        if actions.saw_refusal {
            engine.refresh.hurry();
        }
        for (node, symptom) in &actions.changes {
            if let Some(suppressed) = log_limit.admit() {
                log_change(node, *symptom, suppressed);
            }
        }
        Arc::clone(&observer).after_tick(actions);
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
