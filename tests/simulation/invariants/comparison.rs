//! The library's run beside the baseline's, period by period, to show when and where they part.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::run::Run;
use crate::verdict::Note;
use crate::world::Time;

const PERIODS: u32 = 12;

/// Covers the time from the first call to the last one that failed in either run.
pub fn compare(run: &Run, baseline: &Run) -> Vec<Note> {
    let has_failed = |&id: &usize| !(run.trace.succeeded(id) && baseline.trace.succeeded(id));
    let Some(last) = run.ids().rfind(has_failed) else { return Vec::new() };
    let start = run.calls[0].at;
    let length = (run.calls[last].at - start) / PERIODS + Time::from_micros(1);
    let note = |index| {
        let period = start + length * index..start + length * (index + 1);
        let made = run.calls.iter().filter(|call| period.contains(&call.at)).count();
        let (ours, theirs) = (summary(run, &period), summary(baseline, &period));
        (period.end, format!("of the last {made} calls, {ours}; under round-robin {theirs}"))
    };
    (0..PERIODS).map(note).collect()
}

fn summary(run: &Run, period: &Range<Time>) -> String {
    let made = run.ids().filter(|&id| period.contains(&run.calls[id].at));
    let failed: Vec<_> = made.filter(|&id| !run.trace.succeeded(id)).collect();
    let unsent = failed.iter().filter(|&&id| run.trace.calls[id].attempts.is_empty()).count();
    let mut sent = BTreeMap::<usize, usize>::new();
    for attempt in run.trace.attempts.iter().filter(|attempt| period.contains(&attempt.sent)) {
        *sent.entry(attempt.node).or_default() += 1;
    }
    format!("{} fail ({unsent} unsent), and nodes got {sent:?}", failed.len())
}
