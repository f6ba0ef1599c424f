//! What the monitor does in addition once a ring places keys.

use std::sync::atomic::Ordering::Relaxed;

use super::baseline::{Baseline, quantile};
use super::misses::LONGEST_ALLOWANCE;
use super::offload::{Excess, LARGE_STEP};
use super::record::{Record, Tick, in_rotation};
use super::state::{NodeState, Symptom};
use crate::balance::clock::Nanos;
use crate::balance::gauges::Gauges;

/// Publishes how long each node's answers may take for being misses.
pub(super) fn allow_for_misses(records: &mut [Record], tick: &Tick<'_>) {
    let times = in_rotation(records).map(|record| record.metrics.misses.usual_time());
    let fleet_time = quantile(times, 0.5).unwrap_or(0.0) as Nanos;
    for record in records {
        let has_full_share = record.in_rotation && record.is_settled();
        let (symptom, misses) = (record.ejection.state().symptom(), &mut record.metrics.misses);
        if record.ejection.is_ejected()
            && matches!(
                symptom,
                Some(Symptom::Unreachable | Symptom::Failing | Symptom::FailedCheck)
            )
        {
            misses.start_warming();
        }
        misses.advance(fleet_time, has_full_share, tick.elapsed);
        // Known caches can be given longer if probes would find a real hang. An attempt that was
        // overtaken stays open for this long, which at a saturated node has to cover its queue.
        let allowance = if !(tick.is_cache_aware && tick.probes) {
            misses.allowance
        } else if record.offload.saturation.moved > 0.0 && record.in_rotation {
            LONGEST_ALLOWANCE
        } else {
            misses.allowance_if_empty()
        };
        if record.node().miss_allowance.load(Relaxed) != allowance {
            record.node().miss_allowance.store(allowance, Relaxed);
        }
    }
}

/// Publishes the share of its keys that each node offloads, given the tick's `requests`.
pub(super) fn offload(
    records: &mut [Record],
    requests: u64,
    gauges: &Gauges,
    baseline: &Baseline,
    tick: &Tick<'_>,
) {
    // What a saturated node gives up is part of the others' fair load.
    let capacity = |record: &Record| record.capacity() * (1.0 - record.offload.saturation.moved);
    let mean = requests as f64 / in_rotation(records).map(capacity).sum::<f64>().max(f64::EPSILON);
    let turnover = Excess::turnover(mean, tick.elapsed);
    for record in records {
        let (activity, takes_part) = (record.metrics.activity, record.is_settled());
        let state = record.ejection.state();
        // A node that was taken for hung, and then answers, has a long queue.
        let has_queue = state.symptom() == Some(Symptom::Slow)
            || (state == NodeState::OnTrial(Symptom::Hung) && activity.slow > 0);
        if state.symptom().is_some() && record.offload.saturation.is_exhausted() {
            // It returns by passing its trial, and is then judged afresh.
            record.offload.saturation.is_suspended = true;
        } else if has_queue {
            record.offload.step(LARGE_STEP);
            record.ejection.restore(&record.member.node, tick.now);
        } else if takes_part && record.in_rotation {
            let fair = mean * record.member.fair_load(gauges);
            let demand = f64::from(activity.started) / (1.0 - record.offload.share());
            record.offload.excess.update(demand, fair, turnover);
            let peers_rate = baseline.slow_rate_beside(record.as_peer());
            let peers_keep_up = tick.settings.is_enabled && peers_rate.is_some_and(|it| it < 0.5);
            record.offload.follow_queue(activity, peers_keep_up, tick.elapsed, tick.now);
        }
        record.node().offloaded_share.set(record.offload.share());
    }
}
