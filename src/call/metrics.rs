//! Counts and durations of calls, by operation and outcome.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use metrics::{
    Counter, Histogram, Label, counter, describe_counter, describe_histogram, histogram,
};
use tokio::time::Instant;

use super::ending::Ending;

const CALLS: &str = "alternator_lb_calls_total";
const DURATION: &str = "alternator_lb_call_duration_seconds";
const QUEUE_WAIT: &str = "alternator_lb_queue_wait_seconds";

/// A gRPC method's name comes from the caller. Later or longer ones share one label.
const MAX_OPERATIONS: usize = 128;
const MAX_NAME_BYTES: usize = 128;
const OTHER: &str = "other";

pub(super) struct CallMetrics {
    balancer: Label,
    operations: ArcSwap<Operations>,
}

type Operations = HashMap<String, Arc<Series>>;

/// One operation's handles, each made when its outcome first occurs.
struct Series {
    labels: [Label; 2],
    by_ending: [OnceLock<(Counter, Histogram)>; Ending::Cancelled as usize + 1],
}

/// Records its call when it is dropped.
pub(super) struct Timer {
    series: Arc<Series>,
    started: Instant,
    ending: Ending,
}

impl CallMetrics {
    pub(super) fn new(balancer: &str) -> Self {
        Self {
            balancer: Label::new("balancer", balancer.to_owned()),
            operations: ArcSwap::default(),
        }
    }

    pub(super) fn start(&self, operation: &str, started: Instant) -> Timer {
        let series = loop {
            let operations = self.operations.load();
            let has_room = operations.len() < MAX_OPERATIONS && operation.len() <= MAX_NAME_BYTES;
            let is_named = has_room || operations.contains_key(operation);
            let name = if is_named { operation } else { OTHER };
            if let Some(series) = operations.get(name) {
                break Arc::clone(series);
            }
            let mut extended = Operations::clone(&operations);
            extended.insert(name.to_owned(), self.series(name));
            // If another thread has changed the map meanwhile, the next turn starts from its map.
            self.operations.compare_and_swap(&operations, Arc::new(extended));
        };
        Timer { series, started, ending: Ending::Cancelled }
    }

    pub(super) fn record_wait(&self, wait: Duration) {
        histogram!(QUEUE_WAIT, vec![self.balancer.clone()]).record(wait);
    }

    /// Drops the handles, since the recorder may be installed after the client is built.
    pub(super) fn renew(&self) {
        describe_counter!(CALLS, "Calls that have ended");
        describe_histogram!(DURATION, "Time from the start of a call to its last response");
        describe_histogram!(QUEUE_WAIT, "Time in the client's queue, of the calls that waited");
        self.operations.rcu(|old| {
            old.keys().map(|name| (name.clone(), self.series(name))).collect::<Operations>()
        });
    }

    fn series(&self, operation: &str) -> Arc<Series> {
        let labels = [self.balancer.clone(), Label::new("operation", operation.to_owned())];
        Arc::new(Series { labels, by_ending: Default::default() })
    }
}

impl Timer {
    pub(super) fn stop(mut self, ending: Ending) {
        self.ending = ending;
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let (calls, duration) = self.series.by_ending[self.ending as usize].get_or_init(|| {
            let labels =
                [&self.series.labels[..], &[Label::new("outcome", self.ending.name())]].concat();
            (counter!(CALLS, labels.clone()), histogram!(DURATION, labels))
        });
        calls.increment(1);
        duration.record(self.started.elapsed());
    }
}
