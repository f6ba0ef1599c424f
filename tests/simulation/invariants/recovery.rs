//! Invariant 8: after the faults, traffic returns to normal, and nothing is left over.

use std::collections::BTreeMap;
use std::time::Duration;

use alternator_lb::NodeState;

use crate::run::Run;
use crate::trace::Leftovers;
use crate::verdict::{Verdict, require};
use crate::world::{Strategy, Time, secs};

/// Counted from the end of the last fault, or of the last call that met one. It covers the longest
/// ejection with its jitter, a poll, a probe and the trials.
const RECOVERY: Duration = secs(10);
/// Every node must get this part of the mean share in its datacenter, whose nodes are about
/// equally far away.
const LEAST_SHARE: f64 = 0.2;
/// The mean number of calls from which chance misses that share less than once in a million times.
const ENOUGH_CALLS: f64 = 30.0;
/// The part of all calls that may still begin outside the first tier.
const STRAY_SHARE: f64 = 0.02;

pub fn recovers(run: &Run) -> Verdict {
    // The time for recovery has not begun while a node is still working off its queue.
    for client in (0..run.world.clients).filter(|_| !run.trace.has_unfinished_work) {
        shares_are_normal(run, client)?;
    }
    leaves_nothing(run)
}

fn shares_are_normal(run: &Run, client: usize) -> Verdict {
    let (world, since) = (&run.world, end_of_trouble(run) + RECOVERY);
    let mut counts = BTreeMap::<usize, f64>::new();
    for id in run.ids().filter(|&id| run.calls[id].client == client && run.calls[id].at >= since) {
        if let Some(first) = run.trace.attempts_of(id).next() {
            *counts.entry(first.node).or_default() += 1.0;
        }
    }
    let count = |node: &usize| counts.get(node).copied().unwrap_or_default();
    let (tier, total) = (world.tiers().swap_remove(0), counts.values().sum::<f64>());
    let strays = total - tier.iter().map(count).sum::<f64>();
    require(strays <= STRAY_SHARE * total, || {
        format!(
            "client {client} began {strays} of {total} calls outside its first tier after {since:?}"
        )
    })?;

    for node in &tier {
        let datacenter = |node: &usize| world.nodes[*node].datacenter;
        let peers = || tier.iter().filter(|peer| datacenter(peer) == datacenter(node));
        let mean = peers().map(count).sum::<f64>() / peers().count() as f64;
        let least = match world.settings.strategy {
            // It owes a node no share, only enough to be measured by.
            Strategy::LeastLoaded => 1.0,
            // It leaves a more distant node idle for as long as near ones have room.
            Strategy::LeastLatency => 0.0,
            _ => LEAST_SHARE * mean,
        };
        require(mean < ENOUGH_CALLS || count(node) >= least, || {
            format!(
                "client {client} gave node {node} {} calls after {since:?}, and its peers {mean:.0}",
                count(node)
            )
        })?;
        let state = run.trace.state(client, *node, Time::MAX);
        require(
            total < ENOUGH_CALLS * tier.len() as f64 || state == Some(NodeState::Healthy),
            || {
                let state = state.map_or("unlisted".to_owned(), |state| state.to_string());
                format!("client {client} still has node {node} {state} at the end")
            },
        )?;
    }
    Ok(())
}

/// A drawn world's first load spans its busy phase, which holds every fault and any overload.
fn end_of_trouble(run: &Run) -> Time {
    let busy_end = run.world.loads[0].during.end;
    let ids = || run.ids().filter(|&id| run.trace.calls[id].started <= busy_end);
    // A node goes on with work that its caller has given up on, and is slow until it is through.
    let work = ids().flat_map(|id| run.trace.attempts_of(id)).filter_map(|attempt| attempt.ran);
    ids().map(|id| run.trace.calls[id].ended).chain(work).fold(busy_end, Time::max)
}

pub fn leaves_nothing(run: &Run) -> Verdict {
    let leftovers = &run.trace.leftovers;
    require(*leftovers == Leftovers::default(), || format!("{leftovers:?}"))
}
