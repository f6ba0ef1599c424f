//! A failed run in words: the world, and a timeline.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use crate::run::Run;
use crate::trace::{Attempt, Outcome};
use crate::verdict::{Note, Violation};
use crate::world::{Manner, Time, World};

const SHOWN_CALLS: usize = 4;
const SHOWN_CHANGES: usize = 80;

pub struct Report<'a> {
    pub run: &'a Run,
    pub violations: Vec<&'a Violation>,
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { run, violations } = self;
        describe(&run.world, f)?;
        let succeeded = run.ids().filter(|&id| run.trace.succeeded(id)).count();
        writeln!(
            f,
            "  {succeeded} of {} calls succeeded; {} attempts, hedges {:?}, {} dials, {} probes, {} polls",
            run.calls.len(),
            run.trace.attempts.len(),
            run.trace.hedges,
            run.trace.connections.len(),
            run.trace.probes.len(),
            run.trace.polls.len(),
        )?;

        let mut lines = faults(&run.world);
        lines.extend(changes(run));
        for violation in violations {
            lines.extend(violation.notes.iter().cloned());
            // Spread over the offenders, since the first few tend to be alike.
            let step = violation.calls.len().div_ceil(SHOWN_CALLS).max(1);
            lines.extend(violation.calls.iter().step_by(step).flat_map(|&id| call(run, id)));
        }
        lines.sort_by_key(|&(time, _)| time);
        lines
            .iter()
            .try_for_each(|(time, text)| writeln!(f, "  {:9.4}  {text}", time.as_secs_f64()))
    }
}

fn describe(world: &World, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(f, "  {} x {:?} with {:?}", world.clients, world.protocol, world.settings)?;
    writeln!(
        f,
        "  {} slots a node; service {:?}, batches {:?}, spread {}",
        world.slots, world.service, world.batch_service, world.spread
    )?;
    let mut places: Vec<_> = world.nodes.iter().map(|node| (node.datacenter, node.rack)).collect();
    places.sort_unstable();
    places.dedup();
    for (datacenter, rack) in places {
        let nodes = world.nodes.iter().enumerate();
        let here = nodes.filter(|(_, node)| (node.datacenter, node.rack) == (datacenter, rack));
        let nodes: Vec<_> = here.map(|(index, _)| index).collect();
        let round_trip = world.round_trip(nodes[0]);
        writeln!(f, "  dc{datacenter} r{rack}, round trip {round_trip:?}: nodes {nodes:?}")?;
    }
    for load in &world.loads {
        let Manner { deadline, patience, .. } = load.manner;
        write!(f, "  load {:?}: {:.1?}", load.during, load.arrivals)?;
        deadline.map_or(Ok(()), |limit| write!(f, ", deadline {limit:?}"))?;
        patience.map_or(Ok(()), |limit| write!(f, ", cancelled after {limit:?}"))?;
        writeln!(f)?;
    }
    Ok(())
}

fn faults(world: &World) -> Vec<Note> {
    let mut lines = Vec::new();
    let mut add = |during: &Range<Time>, what: String| {
        lines.push((during.start, format!("FAULT {what}")));
        if !during.is_empty() {
            lines.push((during.end, format!("END of {what}")));
        }
    };
    for group in world.faults.chunk_by(|a, b| a.kind == b.kind && a.during == b.during) {
        let nodes: Vec<_> = group.iter().map(|fault| fault.node).collect();
        add(&group[0].during, format!("{:?} on nodes {nodes:?}", group[0].kind));
    }
    for pause in &world.pauses {
        add(&pause.during, format!("pause of {:?}", pause.what));
    }
    lines
}

fn changes(run: &Run) -> Vec<Note> {
    let groups =
        run.trace.changes.chunk_by(|a, b| (a.at, a.client, a.state) == (b.at, b.client, b.state));
    let mut lines = Vec::new();
    for (index, group) in groups.enumerate() {
        let (first, nodes) = (&group[0], group.iter().map(|it| it.node).collect::<Vec<_>>());
        if index == SHOWN_CHANGES {
            lines.push((first.at, "later changes of state are left out".to_owned()));
            break;
        }
        let state = first.state.map_or("unlisted".to_owned(), |state| state.to_string());
        lines.push((first.at, format!("client {}: nodes {nodes:?} {state}", first.client)));
    }
    lines
}

fn call(run: &Run, id: usize) -> Vec<Note> {
    let (call, record) = (&run.calls[id], &run.trace.calls[id]);
    let mut lines = vec![(record.started, format!("{:?} by client {}", call.kind, call.client))];
    lines.extend(run.trace.attempts_of(id).flat_map(|it| attempt(run, it)));
    let ending = match record.outcome {
        Outcome::Ok => "returns Ok".to_owned(),
        Outcome::Cancelled => "is cancelled".to_owned(),
        Outcome::Failed { kind, may_have_run } => {
            format!("fails with {kind:?}, may_have_run {may_have_run}")
        }
    };
    lines.push((record.ended, ending));
    lines.into_iter().map(|(time, text)| (time, format!("  call {id}: {text}"))).collect()
}

fn attempt(run: &Run, attempt: &Attempt) -> impl Iterator<Item = Note> {
    let Attempt { node, connection, fate, .. } = *attempt;
    let cluster = if attempt.is_foreign { " of the other cluster" } else { "" };
    let broke = run.trace.connections[connection].broke.filter(|_| attempt.answered.is_none());
    let events = [
        (
            Some(attempt.sent),
            format!("sent to node {node}{cluster} on connection {connection} ({fate:?})"),
        ),
        (broke, format!("connection {connection} breaks")),
        (attempt.ran, format!("node {node} has run it")),
        (attempt.answered, format!("node {node}'s reply arrives")),
    ];
    events.into_iter().filter_map(|(time, text)| Some((time?, text)))
}
