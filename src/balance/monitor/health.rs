//! One node's way out of rotation and back: healthy, ejected, probed, on trial, healthy.

use super::baseline::Baseline;
use super::metrics::NodeMetrics;
use super::state::{NodeState, Symptom};
use crate::balance::clock::{MILLISECOND, Nanos, SECOND};
use crate::balance::node::{Gate, Node};

const FIRST_EJECTION: Nanos = 100 * MILLISECOND;
const LONGEST_EJECTION: Nanos = 5 * SECOND;
/// Each such stretch of good health halves the next ejection.
const FORGIVENESS: Nanos = 10 * SECOND;
const MOST_STRIKES: u32 = 7;
const LONGEST_PROBE_GAP: Nanos = SECOND;
const TRIALS_TO_PASS: u32 = 3;
/// How long a trial waits for a read before it takes a write.
const WAIT_FOR_A_READ: Nanos = 50 * MILLISECOND;

/// Bad answers beyond the allowance that get a node ejected.
const CONVICTION: f64 = 4.0;
/// The shares of failed and of slow answers that a node may have beyond its peers'.
const FAILURE_ALLOWANCE: f64 = 0.15;
const SLOW_ALLOWANCE: f64 = 0.5;
/// One hiccup makes every answer in a tick late, so slowness must show in several ticks.
const SLOWNESS_PER_TICK: f64 = 1.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProbeResult {
    Passed,
    /// No connection could be made.
    Refused,
    /// No answer came, though a witness gave one.
    Unanswered,
    /// Anything else: a bad status, or silence all round.
    Inconclusive,
}

#[derive(Clone, Copy)]
enum Phase {
    /// The scores are cumulative sums of bad answers beyond the allowance, never below zero.
    Healthy {
        failing: f64,
        slow: f64,
    },
    Ejected {
        symptom: Symptom,
        until: Nanos,
    },
    /// Without a symptom, this is a newcomer that has yet to serve.
    Trial {
        symptom: Option<Symptom>,
        to_pass: u32,
        since: Nanos,
    },
}

const HEALTHY: Phase = Phase::Healthy { failing: 0.0, slow: 0.0 };

pub(super) struct Health {
    phase: Phase,
    /// Recent ejections. Each doubles the next.
    strikes: u32,
    clean_since: Nanos,
    probing: bool,
    probe_result: Option<ProbeResult>,
    last_probe: Nanos,
    /// Grows while probes tell nothing new.
    probe_gap: Nanos,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            phase: HEALTHY,
            strikes: 0,
            clean_since: 0,
            probing: false,
            probe_result: None,
            last_probe: 0,
            probe_gap: 0,
        }
    }
}

impl Health {
    pub(super) fn joining(node: &Node, now: Nanos) -> Self {
        let mut health = Self::default();
        health.offer_trial(node, None, 1, now);
        health
    }

    /// Carries on with a node that left while unhealthy, and is listed again.
    pub(super) fn resume(mut self, node: &Node, now: Nanos) -> Self {
        let symptom = self.state().symptom().unwrap_or(Symptom::Unreachable);
        (self.probing, self.probe_result) = (false, None);
        self.sideline(node, symptom, now + self.ejection_time());
        self
    }

    pub(super) fn state(&self) -> NodeState {
        match self.phase {
            Phase::Healthy { .. } => NodeState::Healthy,
            Phase::Ejected { symptom, .. } => NodeState::Ejected(symptom),
            Phase::Trial { symptom, .. } => symptom.map_or(NodeState::FadingIn, NodeState::OnTrial),
        }
    }

    pub(super) fn is_healthy(&self) -> bool {
        matches!(self.phase, Phase::Healthy { .. })
    }

    pub(super) fn record_probe(&mut self, result: ProbeResult) {
        (self.probing, self.probe_result) = (false, Some(result));
    }

    pub(super) fn eject_for_good(&mut self, node: &Node) {
        self.sideline(node, Symptom::Unreachable, Nanos::MAX);
    }

    /// Moves the node on by one tick, and says whether to probe it.
    pub(super) fn review(
        &mut self,
        node: &Node,
        metrics: &NodeMetrics,
        baseline: &mut Baseline,
        now: Nanos,
    ) -> bool {
        let probe = self.probe_result.take();
        if let Phase::Ejected { symptom, until } = self.phase {
            // A node can pass probes while its requests hang, and those must be rescued first.
            let holds_requests = symptom == Symptom::Hung && metrics.activity.in_flight > 0;
            let until = until.saturating_add(if holds_requests { LONGEST_EJECTION } else { 0 });
            if now >= until && (!baseline.probes || probe == Some(ProbeResult::Passed)) {
                self.offer_trial(node, Some(symptom), TRIALS_TO_PASS, now);
                return false;
            }
            return now >= until && self.start_probe(FIRST_EJECTION / 2, now);
        }
        let symptom = match probe {
            _ if metrics.activity.refusals > 0 => Some(Symptom::Unreachable),
            Some(ProbeResult::Refused) if metrics.is_silent() => Some(Symptom::Unreachable),
            Some(ProbeResult::Unanswered) if metrics.is_silent() => Some(Symptom::Hung),
            _ if self.is_healthy() => self.weigh_evidence(metrics, baseline, now),
            _ => self.follow_trial(node, metrics, baseline, now),
        };
        if let Some(symptom) = symptom {
            self.eject(node, symptom, now);
            return false;
        }
        if probe.is_some() && metrics.activity.in_flight == 0 {
            // The unanswered requests were cancelled, and the node is there.
            node.forget_unanswered();
        }
        // A stream of long requests alone must not bring a stream of probes.
        if metrics.activity.started > 0 && metrics.activity.unanswered > 0 {
            self.probe_gap = 0;
        }
        let suspicious = baseline.probes && metrics.silence >= baseline.suspicious_after();
        suspicious && self.start_probe(baseline.suspicious_after(), now)
    }

    fn weigh_evidence(
        &mut self,
        metrics: &NodeMetrics,
        baseline: &mut Baseline,
        now: Nanos,
    ) -> Option<Symptom> {
        if now.saturating_sub(self.clean_since) >= FORGIVENESS {
            (self.strikes, self.clean_since) = (self.strikes.saturating_sub(1), now);
        }
        let Phase::Healthy { failing, slow } = &mut self.phase else {
            return None;
        };
        let activity = metrics.activity;
        let excess = |bad: u32, of: u32, allowance: f64| f64::from(bad) - f64::from(of) * allowance;
        let failures = excess(
            activity.faults,
            metrics.judged(),
            FAILURE_ALLOWANCE + 1.5 * baseline.failure_rate,
        );
        let delays = excess(activity.slow, activity.timed, SLOW_ALLOWANCE + baseline.slow_rate);
        *failing = (*failing + failures).max(0.0);
        *slow = (*slow + delays.min(SLOWNESS_PER_TICK)).clamp(0.0, CONVICTION);
        if *failing >= CONVICTION {
            Some(Symptom::Failing)
        } else if baseline.is_stalled(metrics) {
            Some(Symptom::Hung)
        } else {
            (*slow >= CONVICTION && baseline.dispense_with_one()).then_some(Symptom::Slow)
        }
    }

    fn follow_trial(
        &mut self,
        node: &Node,
        metrics: &NodeMetrics,
        baseline: &Baseline,
        now: Nanos,
    ) -> Option<Symptom> {
        let Phase::Trial { symptom, to_pass, since } = self.phase else {
            return None;
        };
        let activity = metrics.activity;
        // A newcomer's cache is cold, and without peers there is no pace to keep.
        let must_keep_pace = symptom.is_some() && baseline.has_peers;
        let waited = now.saturating_sub(since);
        if activity.faults > 0 {
            return Some(Symptom::Failing);
        } else if must_keep_pace && 2 * activity.slow > activity.timed {
            return Some(Symptom::Slow);
        } else if must_keep_pace && metrics.backlog_age >= baseline.patience() {
            return Some(Symptom::Hung);
        } else if activity.successes >= to_pass {
            self.restore(node, now);
        } else if activity.successes > 0 {
            self.offer_trial(node, symptom, to_pass - activity.successes, now);
        } else if node.gate() == Gate::OneRead && waited >= WAIT_FOR_A_READ {
            node.replace_gate(Gate::OneRead, Gate::OneRequest);
        } else if node.gate() == Gate::Closed
            && (activity.in_flight == 0 || waited >= LONGEST_EJECTION)
        {
            // The trial was cancelled, or told nothing.
            self.offer_trial(node, symptom, to_pass, now);
        }
        None
    }

    fn start_probe(&mut self, first_gap: Nanos, now: Nanos) -> bool {
        if self.probing || now.saturating_sub(self.last_probe) < self.probe_gap.max(first_gap) {
            return false;
        }
        self.probe_gap = self.probe_gap.saturating_mul(2).max(first_gap).min(LONGEST_PROBE_GAP);
        (self.probing, self.last_probe) = (true, now);
        true
    }

    fn ejection_time(&self) -> Nanos {
        (FIRST_EJECTION << self.strikes).min(LONGEST_EJECTION)
    }

    fn eject(&mut self, node: &Node, symptom: Symptom, now: Nanos) {
        self.sideline(node, symptom, now + self.ejection_time());
        self.strikes = (self.strikes + 1).min(MOST_STRIKES);
    }

    fn sideline(&mut self, node: &Node, symptom: Symptom, until: Nanos) {
        (self.phase, self.probe_gap) = (Phase::Ejected { symptom, until }, 0);
        node.set_gate(if symptom == Symptom::Hung { Gate::Hung } else { Gate::Closed });
    }

    fn offer_trial(&mut self, node: &Node, symptom: Option<Symptom>, to_pass: u32, now: Nanos) {
        self.phase = Phase::Trial { symptom, to_pass, since: now };
        node.forget_unanswered();
        node.set_gate(Gate::OneRead);
    }

    fn restore(&mut self, node: &Node, now: Nanos) {
        (self.phase, self.clean_since) = (HEALTHY, now);
        node.set_gate(Gate::Open);
    }
}
