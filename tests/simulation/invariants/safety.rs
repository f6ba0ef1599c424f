//! Invariants 1 to 3: the promises that hold for each call, whatever the faults.

use std::time::Duration;

use crate::run::Run;
use crate::trace::{Attempt, Outcome};
use crate::verdict::{Verdict, none};
use crate::world::{Kind, ms};

/// Tokio rounds a timer up to the next millisecond, and a call may need two in a row.
const TIMER_SLACK: Duration = ms(2);

pub fn writes_apply_once(run: &Run) -> Verdict {
    let times_applied = |id| run.trace.attempts_of(id).filter(|it| it.ran.is_some()).count();
    let twice = run.ids().filter(|&id| run.calls[id].kind == Kind::Add && times_applied(id) > 1);
    none(twice, "applied an unsafe write twice")?;
    let late = late_copies(run).filter(|attempt| !is_excused(run, attempt));
    none(late.map(|attempt| attempt.call), "had a copy of a write applied after returning Ok")
}

/// The late copies that no client can prevent, short of never replaying a write.
pub fn excused_late_copies(run: &Run) -> usize {
    late_copies(run).filter(|attempt| is_excused(run, attempt)).count()
}

fn late_copies(run: &Run) -> impl Iterator<Item = &Attempt> {
    run.trace.attempts.iter().filter(|attempt| {
        let call = &run.trace.calls[attempt.call];
        run.calls[attempt.call].kind != Kind::Read
            && call.outcome == Outcome::Ok
            && attempt.ran.is_some_and(|ran| ran > call.ended)
    })
}

/// The node or the network must have broken the connection before the client gave up on it.
fn is_excused(run: &Run, attempt: &Attempt) -> bool {
    let broke = run.trace.connections[attempt.connection].broke;
    broke.is_some_and(|broke| broke <= run.trace.calls[attempt.call].ended)
}

pub fn may_have_run_is_true(run: &Run) -> Verdict {
    let denied = run.ids().filter(|&id| {
        matches!(run.trace.calls[id].outcome, Outcome::Failed { may_have_run: false, .. })
            && run.trace.attempts_of(id).any(|attempt| attempt.ran.is_some())
    });
    none(denied, "ran, though may_have_run was false")
}

pub fn deadlines_hold(run: &Run) -> Verdict {
    let overdue = run.ids().filter(|&id| {
        let (call, record) = (&run.calls[id], &run.trace.calls[id]);
        // A caller that is busy with one piece of a body is not polling for the next.
        let due = record.started + call.deadline() + call.manner.time_per_frame + TIMER_SLACK;
        record.ended > run.world.resumption(due) + TIMER_SLACK
    });
    none(overdue, "outlasted the deadline")?;
    let sent_late = run.trace.attempts.iter().filter(|attempt| {
        let (call, record) = (&run.calls[attempt.call], &run.trace.calls[attempt.call]);
        attempt.sent > record.started + call.deadline() + TIMER_SLACK
    });
    none(sent_late.map(|attempt| attempt.call), "had a request sent after the deadline")
}
