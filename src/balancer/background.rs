//! Starting the background tasks, and the task that ticks the monitor.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout};

use super::engine::{Engine, Observer};
use super::refresh;
use crate::balance::Symptom;
use crate::discovery::Discover;
use crate::endpoint::Endpoint;
use crate::error::{Error, ErrorKind};
use crate::log_limit::LogLimit;

/// How long without traffic before the ticks slow down, and how slow they then are.
const IDLE_AFTER: Duration = Duration::from_millis(250);
const IDLE_TICK: Duration = Duration::from_secs(1);

/// Returns once the first list is in.
pub(crate) async fn start(
    engine: &Arc<Engine>,
    mut discovery: impl Discover,
    observer: Arc<dyn Observer>,
) -> Result<(), Error> {
    let failed = |problem| Error::new(ErrorKind::Discovery, format!("discovery failed: {problem}"));
    refresh::once(engine, &mut discovery, &observer).await.map_err(failed)?;
    if engine.fleet.members().is_empty() {
        return Err(failed("it lists no node".to_owned()));
    }
    engine.spawn(refresh::forever(Arc::clone(engine), discovery, Arc::clone(&observer)));
    start_monitor(engine, observer);
    Ok(())
}

pub(crate) fn start_lazy(
    engine: &Arc<Engine>,
    mut discovery: impl Discover,
    observer: Arc<dyn Observer>,
) {
    start_monitor(engine, Arc::clone(&observer));
    let shared = Arc::clone(engine);
    let mut task = Box::pin(async move {
        refresh::and_log(&shared, &mut discovery, &observer).await;
        refresh::forever(shared, discovery, observer).await;
    });
    // Polling it once puts a short fixed list in place before this returns.
    (&mut task).now_or_never();
    engine.spawn(task);
}

fn start_monitor(engine: &Arc<Engine>, observer: Arc<dyn Observer>) {
    #[cfg(feature = "metrics")]
    {
        let (shared, observer) = (Arc::clone(engine), Arc::clone(&observer));
        let stats = move || shared.stats(&*observer);
        engine.spawn(super::metrics::publish_forever(engine.metrics_label.clone(), stats));
    }
    engine.spawn(tick_forever(Arc::clone(engine), observer));
}

async fn tick_forever(engine: Arc<Engine>, observer: Arc<dyn Observer>) {
    let mut last_traffic = Instant::now();
    let log_limit = LogLimit::new(10, Duration::from_secs(1));
    loop {
        if last_traffic.elapsed() < IDLE_AFTER {
            sleep(engine.fleet.tick_interval()).await;
        } else if timeout(IDLE_TICK, engine.fleet.next_pick()).await.is_ok() {
            last_traffic = Instant::now();
        }
        let actions = engine.fleet.tick();
        if actions.saw_traffic {
            last_traffic = Instant::now();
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
