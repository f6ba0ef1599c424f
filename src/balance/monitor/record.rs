//! What the monitor keeps for each member.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::baseline::{Baseline, Peer};
use super::ejection::{Ejection, Review};
use super::metrics::NodeMetrics;
use super::offload::Offload;
use super::probing::{Finding, Probing};
use super::state::{NodeState, Symptom};
use super::window::Window;
use crate::balance::clock::Nanos;
use crate::balance::health::Health;
use crate::balance::latency::{DEFAULT_LATENESS, LEAST_LATENESS};
use crate::balance::member::Member;
use crate::balance::node::Node;
use crate::endpoint::{Endpoint, Rank};

/// The share of its traffic that a slow node keeps, so that its recovery is seen.
const LEAST_SHARE: f64 = 0.1;

/// The I/O that a tick asks for, and what it saw.
#[derive(Default)]
pub(crate) struct Actions {
    /// Each is to get its `probe_result`.
    pub(crate) probes: Vec<Arc<Node>>,
    /// Nodes that have left rotation, with the reason, or have returned to it.
    pub(crate) changes: Vec<(Endpoint, Option<Symptom>)>,
    pub(crate) saw_traffic: bool,
    /// Whether any of that traffic is to be judged. A stream that merely stays open is not.
    pub(crate) awaits_replies: bool,
    pub(crate) saw_refusal: bool,
}

/// What is the same for every member in one tick.
pub(super) struct Tick<'a> {
    pub(super) settings: &'a Health,
    pub(super) probes: bool,
    pub(super) elapsed: Nanos,
    pub(super) now: Nanos,
    /// The slowness beyond the median node's at which traffic starts to be diverted.
    pub(super) steering_threshold: f64,
    pub(super) is_cache_aware: bool,
    /// Whether slow answers may be due to a pause of our own.
    pub(super) has_backlog: bool,
}

/// All that the monitor knows of one member.
pub(super) struct Record {
    pub(super) member: Member,
    pub(super) metrics: NodeMetrics,
    pub(super) offload: Offload,
    pub(super) ejection: Ejection,
    pub(super) probing: Probing,
    pub(super) window: Window,
    /// When the node first served, while it fades in.
    pub(super) fading_since: Option<Nanos>,
    /// Healthy and in scope: one of the nodes that take ordinary traffic.
    pub(super) in_rotation: bool,
}

impl Record {
    pub(super) fn node(&self) -> &Arc<Node> {
        &self.member.node
    }

    pub(super) fn review(
        &mut self,
        baseline: &mut Baseline,
        tick: &Tick<'_>,
        actions: &mut Actions,
    ) {
        let Tick { settings, probes, elapsed, now, .. } = *tick;
        let node = &self.member.node;
        let probe = if probes {
            self.probing.finding(node, self.ejection.is_healthy(), elapsed)
        } else {
            Finding::Unavailable
        };
        let (state, in_scope) = (self.ejection.state(), self.is_in_scope());
        let peer = Peer { metrics: &self.metrics, state, in_scope, in_rotation: self.in_rotation };
        let offloads_first =
            tick.is_cache_aware && self.in_rotation && !self.offload.saturation.is_exhausted();
        let may_be_slow = offloads_first || !in_scope || tick.has_backlog;
        self.ejection.review(Review {
            node,
            peer,
            probe,
            baseline,
            settings,
            may_be_slow,
            offload: offloads_first.then_some(&mut self.offload),
            has_prompt_probes: self.probing.is_prompt,
            has_backlog: tick.has_backlog,
            now,
        });
        let symptom = self.ejection.state().symptom();
        if symptom.is_some() != state.symptom().is_some() {
            actions.changes.push((node.labelled_endpoint(), symptom));
            self.metrics.slowness = 0.0;
        }
        if !settings.is_enabled {
            return;
        }

        let distance = 2 * node.round_trip().unwrap_or(0);
        let lateness = baseline.lateness.unwrap_or(LEAST_LATENESS) + distance;
        let silence = Some(self.metrics.silence).filter(|&silence| silence >= lateness);
        let doubt = self.ejection.awaits_probe_for(now).or(silence);
        if probes && doubt.is_some_and(|doubt| self.probing.start(doubt, now)) {
            actions.probes.push(Arc::clone(node));
        }
        let is_gone = matches!(
            self.ejection.state(),
            NodeState::Ejected(Symptom::Hung | Symptom::Unreachable)
        );
        let aborts = is_gone && silence.is_some() && baseline.has_working_node;
        // While its probes pass, a request that it has long passed over may just take long, and
        // would lose its head start. If it is lost after all, it has had its second copy.
        let aborts_below = match (aborts, self.probing.is_prompt) {
            (false, _) => 0,
            (true, true) => self.metrics.silence + DEFAULT_LATENESS,
            (true, false) => Nanos::MAX,
        };
        if node.aborts_below.load(Relaxed) != aborts_below {
            node.aborts_below.store(aborts_below, Relaxed);
        }
        // From half of `slow_factor` on, a node's share falls with the square of its latency.
        let excess = self.metrics.slowness - baseline.median_slowness - tick.steering_threshold;
        let kept = if excess > 0.0 { (-2.0 * excess).exp2().max(LEAST_SHARE) } else { 1.0 };
        node.diverted_share.set(1.0 - kept);
    }

    pub(super) fn is_in_scope(&self) -> bool {
        self.member.rank.tier != Rank::OUT_OF_SCOPE
    }

    pub(super) fn as_peer(&self) -> Peer<'_> {
        Peer {
            metrics: &self.metrics,
            state: self.ejection.state(),
            in_scope: self.is_in_scope(),
            in_rotation: self.in_rotation,
        }
    }

    /// How many average nodes it counts for.
    pub(super) fn capacity(&self) -> f64 {
        f64::from(self.member.weight) * self.node().share.get()
    }

    pub(super) fn is_settled(&self) -> bool {
        self.node().is_settled()
    }
}

pub(super) fn in_rotation(records: &[Record]) -> impl Iterator<Item = &Record> + Clone {
    records.iter().filter(|record| record.in_rotation)
}
