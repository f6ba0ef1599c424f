//! The task that ticks the monitor, and does what it asks for.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep, timeout};

use super::engine::{Engine, Observer};
use crate::balance::Symptom;
use crate::endpoint::Endpoint;
use crate::log_limit::LogLimit;

/// How long without a request before the ticks slow down, and how slow they then are.
const IDLE_AFTER: Duration = Duration::from_millis(250);
const IDLE_TICK: Duration = Duration::from_secs(1);
/// A tick visits every node. With more than these, it would hold up the requests on its thread
/// for over 100 µs, so it runs on a blocking thread.
const TICKED_IN_PLACE: usize = 500;

struct Ticker {
    engine: Arc<Engine>,
    observer: Arc<dyn Observer>,
    log_limit: LogLimit,
}

pub(super) async fn forever(engine: Arc<Engine>, observer: Arc<dyn Observer>) {
    let log_limit = LogLimit::new(10, Duration::from_secs(1));
    let ticker = Arc::new(Ticker { engine, observer, log_limit });
    let (fleet, mut last_request) = (&ticker.engine.fleet, Instant::now());
    let mut last_task = None;
    loop {
        if last_request.elapsed() < IDLE_AFTER {
            sleep(fleet.tick_interval()).await;
        } else if timeout(IDLE_TICK, fleet.next_pick()).await.is_ok() {
            last_request = Instant::now();
        }
        let is_large = fleet.members().len() > TICKED_IN_PLACE;
        let awaits_replies =
            if is_large { ticker.tick_aside(&mut last_task).await } else { ticker.tick() };
        if awaits_replies {
            last_request = Instant::now();
        }
    }
}

impl Ticker {
    /// Says whether any request awaits its reply.
    fn tick(&self) -> bool {
        let Self { engine, observer, log_limit } = self;
        engine.note_tick();
        let mut actions = engine.fleet.tick();
        if actions.saw_traffic {
            engine.refresh.note_traffic();
        }
        if actions.saw_refusal {
            engine.refresh.hurry();
        }
        let (changes, awaits_replies) =
            (std::mem::take(&mut actions.changes), actions.awaits_replies);
        Arc::clone(observer).after_tick(actions);
        // This comes last, so that a logger that panics loses no probe.
        for (node, symptom) in &changes {
            if let Some(suppressed) = log_limit.admit() {
                log_change(node, *symptom, suppressed);
            }
        }
        awaits_replies
    }

    /// Ticks on a blocking thread, or in place while the application keeps all of those busy.
    async fn tick_aside(self: &Arc<Self>, last_task: &mut Option<JoinHandle<bool>>) -> bool {
        if last_task.as_ref().is_none_or(JoinHandle::is_finished) {
            let ticker = Arc::downgrade(self);
            let tick = move || ticker.upgrade().is_some_and(|it| it.tick());
            let task = last_task.insert(spawn_blocking(tick));
            if let Ok(Ok(awaits_replies)) = timeout(self.engine.fleet.tick_interval(), task).await {
                return awaits_replies;
            }
        }
        self.tick()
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
