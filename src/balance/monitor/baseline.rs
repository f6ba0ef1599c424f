//! What is normal in the fleet just now. A node is only ever judged against its peers.

use super::metrics::{NodeMetrics, PILE, Smoothed};
use super::state::{NodeState, Symptom};
use crate::balance::clock::{MILLISECOND, Nanos, SECOND};

/// One member, as the others are compared with it.
#[derive(Clone, Copy)]
pub(super) struct Peer<'a> {
    pub(super) metrics: &'a NodeMetrics,
    pub(super) state: NodeState,
    pub(super) in_scope: bool,
    pub(super) in_rotation: bool,
}

pub(super) struct Baseline {
    /// The median node's mean latency.
    pub(super) latency: Option<Nanos>,
    /// The rates of the better nodes, so that a failing majority does not set the norm.
    pub(super) failure_rate: f64,
    pub(super) slow_rate: f64,
    pub(super) has_peers: bool,
    pub(super) probes: bool,
    /// Whether the nodes that keep up outnumber those with a backlog, or equal them.
    most_keep_up: bool,
    /// Whether any node is without a backlog, however slow their last answer was.
    one_is_idle: bool,
    /// How many more nodes may be ejected although they answer. A slow fleet beats half a fleet.
    dispensable: usize,
}

impl Baseline {
    pub(super) fn of<'a>(records: impl Iterator<Item = Peer<'a>> + Clone, probes: bool) -> Self {
        let peers =
            records.clone().filter(|record| record.in_rotation).map(|record| record.metrics);
        let mut values = Vec::new();
        let mut quantile = |divisor: usize, measure: fn(&NodeMetrics) -> Smoothed| {
            values.clear();
            values.extend(peers.clone().filter_map(|metrics| measure(metrics).get()));
            let rank = values.len().checked_sub(1)? / divisor;
            Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
        };
        let serving = peers.clone().count();
        let keeping_up =
            peers.clone().filter(|peer| peer.backlog() < 2 && !peer.last_answer_was_slow).count();
        let behind = peers.clone().filter(|peer| peer.backlog() >= 2 && peer.is_silent()).count();
        let sidelined =
            records.clone().filter(|record| record.state.symptom() == Some(Symptom::Slow)).count();
        // Peers that have not been asked yet have not failed either.
        let untested = peers.clone().any(|peer| peer.failure_rate.get().is_none());
        // Retries show how a wider scope does, and a rack that fails as a whole is judged by that.
        let fallback_rates = records
            .clone()
            .filter(|record| !record.in_rotation && record.state == NodeState::Healthy)
            .filter(|record| record.in_scope)
            .filter_map(|record| record.metrics.failure_rate.get());
        Self {
            latency: quantile(2, |metrics| metrics.latency).map(|nanos| nanos as Nanos),
            failure_rate: quantile(4, |metrics| metrics.failure_rate)
                .filter(|_| !untested)
                .map_or(0.0, |rate| fallback_rates.fold(rate, f64::min)),
            slow_rate: quantile(4, |metrics| metrics.slow_rate).unwrap_or(0.0),
            has_peers: serving > 0,
            probes,
            most_keep_up: serving > 1 && keeping_up >= behind.max(1),
            one_is_idle: peers.clone().any(|peer| peer.backlog() == 0),
            dispensable: ((serving + sidelined) / 2).saturating_sub(sidelined),
        }
    }

    fn latency_times(&self, factor: Nanos) -> Nanos {
        self.latency.unwrap_or(0).saturating_mul(factor)
    }

    /// An answer is slow when it is late both in proportion and by a margin that callers feel.
    pub(super) fn slow_after(&self) -> Nanos {
        self.latency.map_or(Nanos::MAX, |usual| {
            self.latency_times(4).max(usual.saturating_add(15 * MILLISECOND))
        })
    }

    /// Silence that is worth a probe.
    pub(super) fn suspicious_after(&self) -> Nanos {
        self.latency_times(3).max(10 * MILLISECOND)
    }

    /// Silence that is too long for a node with a backlog, or on trial.
    pub(super) fn patience(&self) -> Nanos {
        self.latency.map_or(SECOND, |_| self.latency_times(6).max(30 * MILLISECOND))
    }

    /// How many more reads would show whether requests hang at a node. A strategy that goes by
    /// load would send none, and leave those that wait there. Only a client can rescue them.
    pub(super) fn reads_to_tell(&self, metrics: &NodeMetrics) -> u32 {
        let is_in_doubt = self.probes && metrics.backlog_age >= self.patience();
        if is_in_doubt { PILE.saturating_sub(metrics.backlog()) } else { 0 }
    }

    /// Whether requests hang at a node, even though probes may not.
    pub(super) fn is_stalled(&self, metrics: &NodeMetrics) -> bool {
        let piling_up =
            metrics.backlog_age >= self.patience() && metrics.pile_age >= self.suspicious_after();
        let overdue =
            metrics.brief_age.max(metrics.pile_age) >= self.latency_times(20).max(2 * SECOND);
        (piling_up && self.most_keep_up) || (overdue && self.one_is_idle)
    }

    /// Claims one of the places for slow nodes.
    pub(super) fn dispense_with_one(&mut self) -> bool {
        let allowed = self.dispensable > 0;
        self.dispensable -= usize::from(allowed);
        allowed
    }
}
