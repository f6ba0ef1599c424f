//! Invariant 7: once the client has had the chance to learn of the faults, no read fails.

use std::ops::Range;
use std::time::Duration;

use alternator_lb::Replay;

use super::baseline::overloads;
use crate::run::Run;
use crate::trace::{Fate, Outcome};
use crate::verdict::{Verdict, none};
use crate::world::{Fault, Kind, Load, Protocol, Time, overlap, secs};

/// A client knows of a fault once this many of its attempts or dials have failed on the node.
/// That is twice what a run of failures needs to eject a node.
const FAILED_ATTEMPTS: usize = 10;
/// An attempt or a dial with no answer for this long has failed.
const SILENCE: Duration = secs(1);
/// A node counts as sound this long after its last fault: twice the longest ejection.
const CONVALESCENCE: Duration = secs(10);
/// The sound nodes have the capacity if the whole load would fill this part of it.
const UTILISATION: f64 = 0.5;
/// The library's default for `max_connections_per_node`, which limits a distant node's capacity.
const CONNECTIONS_PER_NODE: f64 = 256.0;

pub fn reads_survive_known_faults(run: &Run) -> Verdict {
    let world = &run.world;
    let failed: Vec<_> = run.ids().filter(|&id| is_failed_buffered_read(run, id)).collect();
    if failed.is_empty() || world.settings.replay == Replay::Never {
        return Ok(());
    }
    let overloads = overloads(world);
    let learnt: Vec<Vec<_>> = (0..world.clients)
        .map(|client| world.faults.iter().map(|fault| learnt_at(run, client, fault)).collect())
        .collect();

    let avoidable = failed.into_iter().filter(|&id| {
        let (client, record) = (run.calls[id].client, &run.trace.calls[id]);
        let life = record.started..record.ended;
        // A fault that begins long after the last attempt cannot excuse the wait before it.
        let last_sent = run.trace.attempts_of(id).last().map_or(life.end, |attempt| attempt.sent);
        let trying = life.start..life.end.min(last_sent + SILENCE);
        let mut faults = world.faults.iter().zip(&learnt[client]);
        faults.all(|(fault, &learnt)| !overlap(&fault.during, &trying) || learnt <= life.start)
            && !world.pauses.iter().any(|pause| overlap(&pause.during, &life))
            // Nodes finish abandoned work, so an overload's backlog can outlast any deadline.
            && overloads.iter().all(|period| period.start > life.end)
            && has_capacity(run, &sound_nodes(run, client, &life), life.start)
    });
    none(avoidable, "failed to read beside a sound node")
}

/// `Client` hands a reply over at its head, and cannot retry once the body breaks off.
fn is_failed_buffered_read(run: &Run, id: usize) -> bool {
    let was_streaming = run.world.protocol != Protocol::Alternator
        && run.trace.attempts_of(id).any(|it| it.fate == Fate::Stalled && it.answered.is_some());
    run.calls[id].kind == Kind::Read
        && run.calls[id].manner.deadline.is_none()
        && matches!(run.trace.calls[id].outcome, Outcome::Failed { .. })
        && !was_streaming
}

/// When `client` had seen enough failures of the faulty node, or had ejected it, if ever.
fn learnt_at(run: &Run, client: usize, fault: &Fault) -> Time {
    let trace = &run.trace;
    let is_about =
        |who, node, time| (who, node) == (client, fault.node) && time >= fault.during.start;
    let failure = |began: Time, ended: Option<Time>, is_good: bool| match ended {
        Some(ended) if ended < began + SILENCE => (!is_good).then_some(ended),
        _ => Some(began + SILENCE),
    };
    let attempts = trace.attempts.iter();
    let attempts = attempts
        .filter(|it| is_about(run.calls[it.call].client, it.node, it.sent))
        // An attempt that was overtaken or cancelled has not failed, unless it was lost.
        .filter(|it| it.answered.is_some() || it.fate != Fate::Served || fault.kind.is_total())
        .filter_map(|it| failure(it.sent, it.answered, it.fate == Fate::Served));
    let dials = trace.connections.iter().filter(|it| is_about(it.client, it.node, it.dialed));
    let dials =
        dials.filter_map(|it| failure(it.dialed, it.opened.or(it.broke), it.opened.is_some()));
    let mut failures: Vec<_> = attempts.chain(dials).collect();
    failures.sort_unstable();

    let ejected = trace.ejections().find(|it| is_about(it.client, it.node, it.at)).map(|it| it.at);
    failures.get(FAILED_ATTEMPTS - 1).copied().into_iter().chain(ejected).min().unwrap_or(Time::MAX)
}

/// The known, sound nodes of the first tier that is not wholly out of order.
fn sound_nodes(run: &Run, client: usize, life: &Range<Time>) -> Vec<usize> {
    let world = &run.world;
    let is_down = |&node: &usize| {
        let mut faults = world.faults_at(node, life.start);
        faults.any(|fault| fault.kind.is_total() && fault.during.end >= life.end)
    };
    let tier = world.tiers().into_iter().find(|tier| !tier.iter().all(is_down));
    let lately = life.start.saturating_sub(CONVALESCENCE)..life.end;
    let is_known = |node| run.trace.state(client, node, life.start).is_some();
    tier.into_iter().flatten().filter(|&n| world.is_sound(n, &lately) && is_known(n)).collect()
}

fn has_capacity(run: &Run, nodes: &[usize], time: Time) -> bool {
    let world = &run.world;
    let Some(farthest) = nodes.iter().map(|&node| world.round_trip(node)).max() else {
        return false;
    };
    let loads = world.loads.iter().filter(|load| load.during.contains(&time));
    let rate: f64 = loads.filter_map(Load::rate).map(|(_, rate)| rate).sum();
    let connections = world.demand(time) + rate * farthest.as_secs_f64();
    world.demand(time) <= UTILISATION * world.supply(nodes, time)
        && connections <= UTILISATION * CONNECTIONS_PER_NODE * nodes.len() as f64
}
