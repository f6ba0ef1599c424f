//! Invariant 5: the client sees no fault where there is none, and adds little load where there is.

use std::collections::BTreeMap;

use super::baseline::overloads;
use crate::run::Run;
use crate::verdict::{Verdict, require, violation};
use crate::world::{Kind, Time, secs};

/// Second copies with no fault, as a share of reads.
const SECOND_COPY_SHARE: f64 = 0.01;
/// Each client may send this many more, since it starts with no latencies to go by.
const SECOND_COPY_ALLOWANCE: usize = 40;
/// From one client to one node in any second: one every 50 ms, and a little over.
const PROBES_PER_SECOND: usize = 22;
/// From one client to one node at once: 36 for requests, and the rest for probes and polls.
const CONCURRENT_DIALS: i32 = 40;

pub fn shows_restraint(run: &Run) -> Verdict {
    // A pause is the client's own trouble, so it excuses no ejection.
    if run.world.faults.is_empty() && overloads(&run.world).is_empty() {
        ejects_nothing(run)?;
        if run.world.pauses.is_empty() {
            sends_few_second_copies(run)?;
        }
    }
    bounds_probes(run)?;
    bounds_dials(run)
}

pub fn ejects_nothing(run: &Run) -> Verdict {
    let Some(first) = run.trace.ejections().next() else { return Ok(()) };
    violation(format!("sound node {} was {} at {:?}", first.node, first.state.unwrap(), first.at))
}

fn sends_few_second_copies(run: &Run) -> Verdict {
    let reads = run.calls.iter().filter(|call| call.kind == Kind::Read).count();
    let on_the_wire = run.trace.calls.iter().map(|call| call.attempts.len().saturating_sub(1));
    let copies = on_the_wire.sum::<usize>().max(run.trace.hedges.iter().sum::<u64>() as usize);
    let allowed =
        (reads as f64 * SECOND_COPY_SHARE) as usize + SECOND_COPY_ALLOWANCE * run.world.clients;
    require(copies <= allowed, || {
        format!("{copies} second copies for {reads} reads with no fault (at most {allowed})")
    })
}

pub fn bounds_probes(run: &Run) -> Verdict {
    let mut times = BTreeMap::<_, Vec<Time>>::new();
    for probe in &run.trace.probes {
        times.entry((probe.client, probe.node)).or_default().push(probe.sent);
    }
    for ((client, node), times) in times {
        for (index, &start) in times.iter().enumerate() {
            let count = times[index..].partition_point(|&time| time < start + secs(1));
            require(count <= PROBES_PER_SECOND, || {
                format!("client {client} probed node {node} {count} times in 1s from {start:?}")
            })?;
        }
    }
    Ok(())
}

pub fn bounds_dials(run: &Run) -> Verdict {
    let mut steps = Vec::new();
    for dial in &run.trace.connections {
        let end = dial.opened.or(dial.closed).unwrap_or(Time::MAX);
        steps.extend([(dial.client, dial.node, dial.dialed, 1), (dial.client, dial.node, end, -1)]);
    }
    steps.sort_unstable();
    let counts = steps.iter().scan(0, |count, &(client, node, at, step)| {
        *count += step;
        Some((*count, client, node, at))
    });
    let (count, client, node, at) = counts.max().unwrap_or_default();
    require(count <= CONCURRENT_DIALS, || {
        format!("client {client} had {count} dials to node {node} under way at {at:?}")
    })
}
