//! The result of checking a run.

use crate::world::Time;

pub type Verdict = Result<(), Violation>;
/// A line of a timeline.
pub type Note = (Time, String);

#[derive(Debug, Default)]
pub struct Violation {
    /// One line.
    pub reason: String,
    /// The calls whose attempts the timeline should show.
    pub calls: Vec<usize>,
    pub notes: Vec<Note>,
}

pub fn violation(reason: String) -> Verdict {
    Err(Violation { reason, ..Violation::default() })
}

pub fn require(holds: bool, reason: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { violation(reason()) }
}

/// `what` completes "3 calls".
pub fn at_most(allowed: usize, calls: impl Iterator<Item = usize>, what: &str) -> Verdict {
    let calls: Vec<_> = calls.collect();
    if calls.len() <= allowed {
        return Ok(());
    }
    let noun = if calls.len() == 1 { "call" } else { "calls" };
    let limit = if allowed > 0 { format!(" (at most {allowed} may)") } else { String::new() };
    let reason = format!("{} {noun} {what}{limit}", calls.len());
    Err(Violation { reason, calls, notes: Vec::new() })
}

pub fn none(calls: impl Iterator<Item = usize>, what: &str) -> Verdict {
    at_most(0, calls, what)
}
