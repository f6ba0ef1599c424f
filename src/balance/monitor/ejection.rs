//! One node's way out of rotation and back: healthy, ejected, probed, on trial, healthy.

use std::sync::atomic::Ordering::Relaxed;

use super::baseline::{Baseline, Peer};
use super::offload::Offload;
use super::outlier::Test;
use super::probing::Finding;
use super::state::{NodeState, Symptom};
use crate::balance::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::balance::health::Health;
use crate::balance::latency::DEFAULT_LATENESS;
use crate::balance::node::{Gate, Node};

const TRIALS_TO_PASS: u32 = 3;
/// How long a trial waits for a read before it takes a write.
const WAIT_FOR_A_READ: Nanos = 50 * MILLISECOND;
/// A trial that is still open after this long, such as a stream, makes way for another.
const LONGEST_TRIAL: Nanos = 5 * SECOND;

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Healthy,
    Ejected {
        symptom: Symptom,
        until: Nanos,
    },
    /// Without a symptom, this is a newcomer that has yet to serve.
    Trial {
        symptom: Option<Symptom>,
        to_pass: u32,
        since: Nanos,
        /// Requests in flight that began before this trial.
        earlier: u32,
    },
}

/// All that a node is judged by in one tick.
pub(super) struct Review<'a> {
    pub(super) node: &'a Node,
    pub(super) peer: Peer<'a>,
    pub(super) probe: Finding,
    pub(super) baseline: &'a mut Baseline,
    pub(super) settings: &'a Health,
    /// Set while slowness is met by moving some of the node's keys, or is our own doing, and for a
    /// node without peers.
    pub(super) may_be_slow: bool,
    /// Set where keys can leave the node by degrees.
    pub(super) offload: Option<&'a mut Offload>,
    /// Whether its recent probes have all passed in time.
    pub(super) has_prompt_probes: bool,
    /// Set while a queue at the node may be due to a pause of our own.
    pub(super) has_backlog: bool,
    pub(super) now: Nanos,
}

#[derive(Clone, Default)]
pub(super) struct Ejection {
    phase: Phase,
    /// The evidence of each kind so far, in bad answers among faultless peers.
    failing: f64,
    slow: f64,
    stalling: f64,
    /// Failures again, beside the wider scope's. This tells when the peers all fail too.
    failing_beside_fallback: f64,
    /// Recent ejections. Each doubles the next.
    count: u32,
    healthy_since: Nanos,
}

impl Ejection {
    pub(super) fn joining(node: &Node, now: Nanos) -> Self {
        let mut ejection = Self::default();
        ejection.offer_trial(node, None, 1, now);
        ejection
    }

    /// Carries on with a node that left while unhealthy, and is listed again.
    pub(super) fn resume(mut self, node: &Node, settings: &Health, now: Nanos) -> Self {
        let symptom = self.state().symptom().unwrap_or(Symptom::Unreachable);
        self.keep_out(node, symptom, now + self.duration(node, settings));
        self
    }

    pub(super) fn state(&self) -> NodeState {
        match self.phase {
            Phase::Healthy => NodeState::Healthy,
            Phase::Ejected { symptom, .. } => NodeState::Ejected(symptom),
            Phase::Trial { symptom, .. } => symptom.map_or(NodeState::FadingIn, NodeState::OnTrial),
        }
    }

    pub(super) fn is_healthy(&self) -> bool {
        matches!(self.phase, Phase::Healthy)
    }

    pub(super) fn is_ejected(&self) -> bool {
        matches!(self.phase, Phase::Ejected { .. })
    }

    pub(super) fn is_on_trial(&self) -> bool {
        matches!(self.phase, Phase::Trial { .. })
    }

    /// For how long only a probe has stood between the node and its trial.
    pub(super) fn awaits_probe_for(&self, now: Nanos) -> Option<Nanos> {
        let Phase::Ejected { until, .. } = self.phase else { return None };
        now.checked_sub(until)
    }

    /// Moves the node on by one tick.
    pub(super) fn review(&mut self, mut review: Review<'_>) {
        let Review { node, settings, now, .. } = review;
        let is_out = self.state().symptom().is_some();
        if self.state().symptom() == Some(Symptom::Slow) && review.baseline.slow_ejections_left < 0
        {
            // The peers that it was slower than cannot do without it, and a slow answer beats none.
            review.baseline.slow_ejections_left += 1;
            return self.restore(node, now);
        }
        if let Phase::Ejected { symptom, until } = &mut self.phase {
            // Keeping it out spares callers nothing while no other node works, or keeps up.
            let is_needed = !review.baseline.has_working_node || review.baseline.needs_every_node;
            if is_needed && *until != Nanos::MAX {
                (*until, self.count) = (now.min(*until), 0);
            }
            let (symptom, until) = (*symptom, *until);
            return self.review_ejected(&review, symptom, until);
        }
        if node.fails_checks.load(Relaxed) {
            return self.keep_out(node, Symptom::FailedCheck, Nanos::MAX);
        }
        let may_eject = settings.is_enabled && (is_out || review.baseline.ejections_left > 0);
        match self.diagnose(&mut review).filter(|_| may_eject) {
            Some(symptom) if Self::relieve(&mut review, symptom) => self.restore(node, now),
            Some(symptom) => {
                review.baseline.ejections_left -= isize::from(!is_out);
                self.keep_out(node, symptom, now + self.duration(node, settings));
                node.ejections.fetch_add(1, Relaxed);
                self.count = (self.count + 1).min(Self::doublings(settings));
            }
            None if self.is_healthy() => {
                if now - self.healthy_since >= 2 * nanos(settings.longest_ejection()) {
                    (self.count, self.healthy_since) = (self.count.saturating_sub(1), now);
                }
            }
            None => self.follow_trial(&review),
        }
    }

    fn review_ejected(&mut self, review: &Review<'_>, symptom: Symptom, until: Nanos) {
        let Review { node, peer, probe, now, .. } = *review;
        match (symptom, probe) {
            (Symptom::FailedCheck, _) if !node.fails_checks.load(Relaxed) => {
                self.restore(node, now)
            }
            (_, Finding::Passed) if now >= until && node.fails_checks.load(Relaxed) => {
                self.keep_out(node, Symptom::FailedCheck, Nanos::MAX);
            }
            (_, Finding::Passed | Finding::Unavailable) if now >= until => {
                // One bad answer now is enough, unless the peers have some too.
                let nearly = f64::from(review.settings.consecutive_failures) - 0.9;
                (self.failing, self.slow, self.stalling) = (nearly, nearly, nearly);
                self.offer_trial(node, Some(symptom), TRIALS_TO_PASS, now);
            }
            // Until an answer comes, a slow node cannot be told from a hung one.
            (Symptom::Hung, _) if peer.metrics.activity.slow > 0 => {
                self.keep_out(node, Symptom::Slow, until);
            }
            (
                Symptom::Failing | Symptom::Slow | Symptom::FailedCheck,
                Finding::Unanswered | Finding::Refused,
            ) if peer.metrics.silence > 0 => {
                let until = if symptom == Symptom::FailedCheck { now } else { until };
                self.keep_out(node, Symptom::Hung, until);
            }
            _ => {}
        }
    }

    fn diagnose(&mut self, review: &mut Review<'_>) -> Option<Symptom> {
        let Review { node, peer, probe, settings, may_be_slow, has_backlog, .. } = *review;
        let (metrics, baseline) = (peer.metrics, &mut *review.baseline);
        let (activity, threshold) = (metrics.activity, f64::from(settings.consecutive_failures));
        let add = |score: &mut f64, evidence: f64| {
            *score = (*score + evidence).clamp(0.0, threshold);
            evidence > 0.0 && *score > threshold - 0.05
        };
        let faults = |rate| Test::FAILING.evidence(activity.faults, metrics.judged(), rate);
        // The fallback may be untried, so it takes over only from a rotation that fails as a whole.
        let beside_fallback = baseline.fallback_failure_rate.map_or(-threshold, faults);
        add(&mut self.failing_beside_fallback, beside_fallback);
        let has_better_fallback =
            baseline.is_rotation_failing && self.failing_beside_fallback > threshold - 0.05;
        // Bodies that pause by nature do so at every node, so the peers' mean is the standard.
        let stalls = (baseline.late_body_rate_beside(peer))
            .map(|rate| Test::FAILING.evidence(activity.late_bodies, metrics.bodies(), rate));
        let is_stalling = add(&mut self.stalling, stalls.unwrap_or(0.0));
        let is_failing = add(&mut self.failing, faults(baseline.failure_rate))
            || is_stalling
            || has_better_fallback;
        // A newcomer's cache is cold, so it is expected to be slow.
        let is_new = peer.state == NodeState::FadingIn;
        let slow_rate = baseline.slow_rate_beside(peer).filter(|_| !is_new && !may_be_slow);
        let delays = slow_rate.map(|rate| Test::SLOW.evidence(activity.slow, activity.timed, rate));
        // One pause makes every answer of a tick slow, so a tick counts for one answer at most.
        let is_slow = add(&mut self.slow, delays.unwrap_or(0.0).min(1.0));

        let lateness = baseline.lateness.unwrap_or(DEFAULT_LATENESS);
        let lateness = lateness.max(node.miss_allowance.load(Relaxed));
        let is_backed_up = !has_backlog
            && metrics.backlog_age >= lateness
            && (metrics.full_backlog_age >= lateness / 3 || peer.state.symptom().is_some());
        // When the whole fleet goes silent, no node is to blame for being the first.
        let has_alternative = baseline.least_silence.is_some_and(|it| 2 * it < metrics.silence);
        let is_silent = metrics.silence > 0;
        if activity.refusals > 0 || (is_silent && probe == Finding::Refused) {
            Some(Symptom::Unreachable)
        } else if is_failing || (is_new && activity.faults > 0) {
            let is_unanswered = activity.unanswered > 0 && activity.replies == 0;
            Some(if is_unanswered { Symptom::Hung } else { Symptom::Failing })
        } else if has_alternative && (is_backed_up || (is_silent && probe == Finding::Unanswered)) {
            Some(Symptom::Hung)
        } else if is_slow && (baseline.slow_ejections_left > 0 || !peer.in_rotation) {
            baseline.slow_ejections_left -=
                isize::from(peer.state.symptom() != Some(Symptom::Slow));
            Some(Symptom::Slow)
        } else {
            None
        }
    }

    /// Moves some of the node's keys in place of an ejection, if its `symptom` may be a queue.
    fn relieve(review: &mut Review<'_>, symptom: Symptom) -> bool {
        let Review { node, peer, probe, has_prompt_probes, now, .. } = *review;
        let offload = review.offload.as_deref_mut().filter(|_| probe != Finding::Unanswered);
        if !offload.is_some_and(|it| it.relieve(symptom, peer.metrics, has_prompt_probes, now)) {
            return false;
        }
        // The requests that are waiting now have been accounted for, and so have their timeouts
        // once some have come.
        node.forget_unanswered();
        if peer.metrics.activity.faults > 0 {
            node.ejections.fetch_add(1, Relaxed);
        }
        true
    }

    fn follow_trial(&mut self, review: &Review<'_>) {
        let (&Review { node, now, .. }, activity) = (review, review.peer.metrics.activity);
        let Phase::Trial { symptom, to_pass, since, ref mut earlier } = self.phase else { return };
        let is_under_way = node.in_flight() > *earlier;
        *earlier = node.in_flight().min(*earlier);
        // After a pause of our own a slow answer is excused, but it shows no recovery either.
        let excused = if review.has_backlog { activity.slow } else { 0 };
        let passes = activity.successes.saturating_sub(excused);
        if passes >= to_pass {
            self.restore(node, now);
        } else if passes > 0 {
            self.offer_trial(node, symptom, to_pass - passes, now);
        } else if node.gate() == Gate::OneRead && now - since >= WAIT_FOR_A_READ {
            node.replace_gate(Gate::OneRead, Gate::OneRequest);
        } else if node.gate() == Gate::Closed && (!is_under_way || now - since >= LONGEST_TRIAL) {
            // The trial ended without a verdict, or goes on and on.
            self.offer_trial(node, symptom, to_pass, now);
        }
    }

    /// Jitter keeps clients that ejected a node together from returning to it together.
    fn duration(&self, node: &Node, settings: &Health) -> Nanos {
        let doubled = settings.base_ejection_time.mul_f64(f64::from(self.count).exp2());
        let jittered = nanos(node.gauges.random.jitter(doubled, 1.0, 1.25));
        jittered.max(node.retry_after.swap(0, Relaxed)).min(nanos(settings.longest_ejection()))
    }

    /// How many ejections it takes to reach the longest.
    fn doublings(settings: &Health) -> u32 {
        settings.longest_ejection().div_duration_f64(settings.base_ejection_time).log2().ceil()
            as u32
    }

    pub(super) fn keep_out(&mut self, node: &Node, symptom: Symptom, until: Nanos) {
        self.phase = Phase::Ejected { symptom, until };
        node.set_gate(if symptom == Symptom::Hung { Gate::Hung } else { Gate::Closed });
    }

    fn offer_trial(&mut self, node: &Node, symptom: Option<Symptom>, to_pass: u32, now: Nanos) {
        self.phase = Phase::Trial { symptom, to_pass, since: now, earlier: node.in_flight() };
        node.forget_unanswered();
        node.set_gate(Gate::OneRead);
    }

    pub(super) fn restore(&mut self, node: &Node, now: Nanos) {
        *self = Self { count: self.count, healthy_since: now, ..Self::default() };
        node.set_gate(Gate::Open);
    }
}
