//! What is normal in the fleet just now. A node is only ever judged against its peers.

use super::metrics::NodeMetrics;
use super::outlier::Rates;
use super::state::{NodeState, Symptom};
use crate::balance::clock::Nanos;
use crate::balance::gauges::Gauges;
use crate::balance::health::Health;
use crate::balance::latency::{DEFAULT_LATENESS, Expectation};

/// One member, as the others are compared with it.
#[derive(Clone, Copy)]
pub(super) struct Peer<'a> {
    pub(super) metrics: &'a NodeMetrics,
    pub(super) state: NodeState,
    pub(super) in_scope: bool,
    pub(super) in_rotation: bool,
}

pub(super) struct Baseline {
    /// The median node's mean work for an answer.
    pub(super) work: Option<Nanos>,
    /// When the quickest class of request is late, once any has been measured.
    pub(super) lateness: Option<Nanos>,
    /// The better nodes' rate, so that a failing majority does not set the standard.
    pub(super) failure_rate: f64,
    /// The best rate in a wider scope, if there is one. A node that is untried has not failed.
    pub(super) fallback_failure_rate: Option<f64>,
    /// Whether every node in rotation fails most of its requests.
    pub(super) is_rotation_failing: bool,
    pub(super) median_slowness: f64,
    slow_rates: Rates,
    late_body_rates: Rates,
    /// The shortest silence of a node that could take over a hung node's requests.
    pub(super) least_silence: Option<Nanos>,
    /// Whether a healthy node in scope is neither stuck nor failing most requests.
    pub(super) has_working_node: bool,
    /// Whether no node works, and one that still takes requests fails most of them. Ejection then
    /// spares callers nothing, and only adds to the load on the nodes that are left.
    pub(super) is_panic: bool,
    /// Whether the nodes in rotation cannot keep up.
    pub(super) needs_every_node: bool,
    /// How many more nodes may be ejected at all, and how many more for being slow. The second is
    /// below zero when too many are out already.
    pub(super) ejections_left: isize,
    pub(super) slow_ejections_left: isize,
}

impl Baseline {
    pub(super) fn of<'a>(
        members: impl Iterator<Item = Peer<'a>> + Clone,
        gauges: &Gauges,
        settings: &Health,
    ) -> Self {
        let count = |test: &dyn Fn(&Peer<'_>) -> bool| members.clone().filter(test).count();
        let serving = members.clone().filter(|peer| peer.in_rotation).map(|peer| peer.metrics);
        let in_scope = members.clone().filter(|peer| peer.in_scope);
        let lateness = gauges.expectations.iter().filter_map(Expectation::late).min();

        // A peer that has not been asked yet has not failed either.
        let rates = serving.clone().map(|peer| peer.failure_rate.as_standard().unwrap_or(0.0));
        // Retries show how a wider scope does, so a rack that fails as a whole is judged by that.
        let fallback_rates = members
            .clone()
            .filter(|peer| peer.in_scope && !peer.in_rotation && peer.state == NodeState::Healthy)
            .map(|peer| peer.metrics.failure_rate.as_standard());
        let best_rate = rates.clone().chain(fallback_rates.clone().flatten()).fold(1.0, f64::min);

        let slow = count(&|peer| peer.state.symptom() == Some(Symptom::Slow)) as isize;
        let has_working_node = members.clone().any(|peer| peer.works(lateness));
        let working_in_rotation = count(&|peer| peer.in_rotation && peer.works(lateness));
        let answers_with_errors = |peer: Peer<'_>| {
            let is_gone =
                matches!(peer.state, NodeState::Ejected(symptom) if symptom != Symptom::Failing);
            peer.in_scope && !is_gone && is_mostly_failing(peer.metrics)
        };
        let may_be_out = count(&|_| true) * usize::from(settings.max_ejection_percent) / 100;
        let is_slow = |it: &NodeMetrics| it.misses.slow_in_a_row() >= settings.consecutive_failures;
        // An overloaded fleet needs every node, and would make any that is left look slow in turn.
        let needs_every_node = gauges.is_overloaded() || serving.clone().all(is_slow);
        let may_be_out_for_slowness =
            if needs_every_node { 0 } else { (working_in_rotation as isize + slow) / 2 };
        Self {
            work: quantile(serving.clone().filter_map(|peer| peer.work.get()), 0.5)
                .map(|nanos| nanos as Nanos),
            lateness,
            // The best rate alone is lower by chance, but it decides when nearly all nodes fail.
            failure_rate: quantile(rates, 0.25).unwrap_or(0.0).min(2.0 * best_rate),
            fallback_failure_rate: fallback_rates.map(|it| it.unwrap_or(0.0)).reduce(f64::min),
            is_rotation_failing: serving.clone().all(is_mostly_failing),
            slow_rates: Rates::of(serving.clone().map(|peer| peer.slow_rate)),
            late_body_rates: Rates::of(in_scope.map(|peer| peer.metrics.late_body_rate)),
            median_slowness: quantile(serving.map(|peer| peer.slowness), 0.5).unwrap_or(0.0),
            least_silence: (members.clone())
                .filter(|peer| peer.is_responsive(lateness))
                .map(|peer| peer.metrics.silence)
                .min(),
            has_working_node,
            needs_every_node,
            is_panic: !has_working_node && members.clone().any(answers_with_errors),
            ejections_left: may_be_out as isize
                - count(&|peer| peer.state.symptom().is_some()) as isize,
            slow_ejections_left: may_be_out_for_slowness - slow,
        }
    }

    /// The mean slow rate of the nodes in rotation other than `peer`, if any has been measured.
    pub(super) fn slow_rate_beside(&self, peer: Peer<'_>) -> Option<f64> {
        self.slow_rates.mean_without(peer.in_rotation.then_some(peer.metrics.slow_rate))
    }

    /// The same for late bodies. Ejected nodes count too, or the last node would have no peer.
    pub(super) fn late_body_rate_beside(&self, peer: Peer<'_>) -> Option<f64> {
        peer.in_scope
            .then(|| self.late_body_rates.mean_without(Some(peer.metrics.late_body_rate)))?
    }
}

impl Peer<'_> {
    fn works(&self, lateness: Option<Nanos>) -> bool {
        self.in_scope
            && self.state.symptom().is_none()
            && !is_stuck(self.metrics, lateness)
            && !is_mostly_failing(self.metrics)
    }

    fn is_responsive(&self, lateness: Option<Nanos>) -> bool {
        self.in_scope
            && !matches!(self.state, NodeState::Ejected(_))
            && !is_stuck(self.metrics, lateness)
            && !is_mostly_failing(self.metrics)
            && !self.metrics.last_answer_was_late
    }
}

fn is_mostly_failing(metrics: &NodeMetrics) -> bool {
    metrics.failure_rate.recent.get().is_some_and(|rate| rate >= 0.5)
}

/// Whether a node shows the first sign of a hang, long before it would be ejected for one.
pub(super) fn is_stuck(metrics: &NodeMetrics, lateness: Option<Nanos>) -> bool {
    metrics.backlog_age >= lateness.unwrap_or(DEFAULT_LATENESS) / 3
}

/// Rounds towards the lower value.
pub(super) fn quantile(values: impl Iterator<Item = f64>, quantile: f64) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    let rank = (values.len().checked_sub(1)? as f64 * quantile) as usize;
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}
