//! Running active health checks.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::health_check::HealthCheck;
use super::probe::Probe;
use crate::balance::{Node, ProbeResult};
use crate::balancer::Engine;
use crate::environment::Random;
use crate::transport::Transports;

/// Keeps the first checks of a large fleet from using up the process's descriptors.
const MAX_CHECKS_AT_ONCE: usize = 128;

pub(super) struct Checker {
    pub(super) settings: HealthCheck,
    pub(super) probe: Probe,
    pub(super) engine: Arc<Engine>,
    pub(super) pools: Arc<Transports>,
    pub(super) random: Random,
}

impl Checker {
    /// Checks every member, each at its own pace, until the client ends.
    pub(super) async fn run(self: Arc<Self>) {
        let (mut membership, permits) =
            (self.engine.membership(), Semaphore::new(MAX_CHECKS_AT_ONCE));
        // A node that leaves and returns is a new `Node`, so they are told apart by address.
        let address = |node: &Arc<Node>| Arc::as_ptr(node).addr();
        let (mut watched, mut watches) = (HashSet::new(), FuturesUnordered::new());
        loop {
            let fleet = self.engine.fleet();
            for node in fleet.members().iter().filter_map(|member| fleet.node(member)) {
                if watched.insert(address(&node)) {
                    watches.push(self.watch(node, &permits));
                }
            }
            loop {
                tokio::select! {
                    biased;
                    list = membership.changed() => match list {
                        Some(_) => break,
                        None => return,
                    },
                    Some(node) = watches.next() => {
                        watched.remove(&address(&node));
                    }
                }
            }
        }
    }

    /// Checks `node` until it leaves, and then gives it back.
    async fn watch(&self, node: Arc<Node>, permits: &Semaphore) -> Arc<Node> {
        let is_listed =
            || self.engine.fleet().node(node.endpoint()).is_some_and(|it| Arc::ptr_eq(&it, &node));
        let mut streak = Streak::default();
        while is_listed() {
            let permit = permits.acquire().await;
            if let Some(result) = self.probe.send(&node, &self.pools).await {
                node.set_fails_checks(!streak.add(result == ProbeResult::Passed, &self.settings));
            }
            drop(permit);
            sleep(self.random.jitter(self.settings.interval, 0.75, 1.0)).await;
        }
        node
    }
}

#[derive(Default)]
struct Streak {
    /// `None` before the first check.
    is_healthy: Option<bool>,
    /// Checks in a row that have said otherwise.
    contrary: u32,
}

impl Streak {
    /// Takes in one check, and says whether the node is healthy.
    fn add(&mut self, passed: bool, settings: &HealthCheck) -> bool {
        let is_healthy = self.is_healthy.get_or_insert(passed);
        let threshold =
            if passed { settings.healthy_threshold } else { settings.unhealthy_threshold };
        self.contrary = if passed == *is_healthy { 0 } else { self.contrary + 1 };
        if self.contrary >= threshold {
            (*is_healthy, self.contrary) = (passed, 0);
        }
        *is_healthy
    }
}
