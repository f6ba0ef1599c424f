//! When the next poll of discovery is due, and how the last one went.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::settings::BalancerSettings;
use super::stats::DiscoveryStats;
use crate::discovery::Translation;
use crate::environment::Random;
use crate::log_limit::LogLimit;

/// The least time between polls, however many connections fail.
const HURRIED_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct RefreshState {
    interval: Duration,
    idle_interval: Duration,
    pub(super) translation: Translation,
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

impl RefreshState {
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
    pub(super) async fn due(&self, has_nodes: bool) {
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

    pub(super) fn note_failure(&self, problem: String) {
        if let Some(suppressed) = self.log_limit.admit() {
            tracing::warn!(problem, suppressed, "discovery failed; keeping the last good list");
        }
        self.status.lock().last_error = Some(problem);
    }

    pub(super) fn note_success(&self, warnings: Vec<String>) {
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
