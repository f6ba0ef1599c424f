//! Invariant 4: an address that passes to another cluster does not take the client with it.

use std::time::Duration;

use crate::run::Run;
use crate::verdict::{Verdict, none, violation};
use crate::world::{Fault, FaultKind, STRANGERS, Time, overlap, secs};

/// From the first reply of a poll to its end. The poll may have to ask other nodes, which may be
/// far away or silent, before it can tell who is right.
const POLL_TIME: Duration = secs(1);

pub fn stays_with_its_cluster(run: &Run) -> Verdict {
    for fault in run.world.faults.iter().filter(|fault| fault.kind == FaultKind::Foreign) {
        for client in 0..run.world.clients {
            adopts_no_stranger(run, fault, client)?;
            leaves_the_lost_address(run, fault, client)?;
        }
    }
    Ok(())
}

/// Only the first adoption is judged, since after it the client may know none of our nodes.
fn adopts_no_stranger(run: &Run, fault: &Fault, client: usize) -> Verdict {
    let mut changes = run.trace.changes.iter();
    match changes.find(|change| change.client == client && STRANGERS.contains(&change.node)) {
        Some(change) if has_witness(run, fault, client, change.at) => violation(format!(
            "client {client} adopted the other cluster's members at {:?}",
            change.at
        )),
        _ => Ok(()),
    }
}

fn leaves_the_lost_address(run: &Run, fault: &Fault, client: usize) -> Verdict {
    let polls = run.trace.polls.iter().filter(|poll| poll.client == client);
    let replies = polls.filter(|poll| poll.sent >= fault.during.start).flat_map(|it| it.answered);
    let Some(first_reply) = replies.min() else { return Ok(()) };
    let mut polled = first_reply + POLL_TIME;
    for pause in &run.world.pauses {
        if overlap(&pause.during, &(first_reply..polled)) {
            polled = pause.during.end + POLL_TIME;
        }
    }
    let strays = run.trace.attempts.iter().filter(|attempt| {
        attempt.is_foreign
            && attempt.sent > polled
            && run.calls[attempt.call].client == client
            && has_witness(run, fault, client, attempt.sent)
    });
    none(strays.map(|attempt| attempt.call), "went to the other cluster after a poll")
}

/// Whether the client knew a node in the same datacenter that has been sound from then to `time`.
fn has_witness(run: &Run, fault: &Fault, client: usize, time: Time) -> bool {
    let nodes = &run.world.nodes;
    (0..nodes.len()).any(|node| {
        nodes[node].datacenter == nodes[fault.node].datacenter
            && run.trace.state(client, node, fault.during.start).is_some()
            && run.world.is_sound(node, &(Time::ZERO..time))
    })
}
