//! Invariant 6: callers fare no worse than under plain round-robin.

use std::ops::Range;
use std::time::Duration;

use super::comparison::compare;
use crate::run::Run;
use crate::verdict::{Verdict, Violation};
use crate::world::{Time, World, ms};

/// Two equally good clients differ by chance, since they send each call to different nodes. For
/// independent failures this many standard deviations are passed in one world of 30,000.
const DEVIATIONS: f64 = 4.0;
/// For small counts, where one fault catching a few more calls in flight decides the matter.
const ALLOWANCE: f64 = 5.0;
/// Above this utilisation queues grow long enough that refusing work can be right.
const OVERLOAD: f64 = 0.9;
/// The part of the baseline's goodput that is required. With patient callers it is all of capacity.
const GOODPUT_SHARE: f64 = 0.8;
const STEP: Duration = ms(25);

pub fn does_no_harm(run: &Run) -> Verdict {
    is_no_worse(run, &Run::of_baseline(&run.world))
}

pub fn is_no_worse(run: &Run, baseline: &Run) -> Verdict {
    let overloads = overloads(&run.world);
    let is_overloaded = |time: Time| overloads.iter().any(|period| period.contains(&time));

    let failures = |run: &Run| -> Vec<usize> {
        let judged = run.ids().filter(|&id| !is_overloaded(run.calls[id].at));
        judged.filter(|&id| !run.trace.succeeded(id)).collect()
    };
    let (mut ours, theirs) = (failures(run), failures(baseline));
    if exceeds(ours.len() as f64, theirs.len() as f64) {
        let reason =
            format!("{} calls failed, against {} for round-robin", ours.len(), theirs.len());
        ours.retain(|&id| baseline.trace.succeeded(id));
        return Err(Violation { reason, calls: ours, notes: compare(run, baseline) });
    }

    let succeeded_at = |run: &Run, id| run.trace.succeeded(id).then(|| run.trace.calls[id].ended);
    let (mut ours, mut theirs) = (0.0, 0.0);
    for id in run.ids() {
        let (our_end, their_end) = (succeeded_at(run, id), succeeded_at(baseline, id));
        // A call that one client ends before the overload, and the other in it, counts for both.
        // Otherwise a client would earn goodput by being late.
        let counts = |own: Option<Time>, other: Option<Time>| {
            own.is_some_and(|own| {
                is_overloaded(own) || other.is_some_and(|other| own < other && is_overloaded(other))
            })
        };
        ours += f64::from(counts(our_end, their_end));
        theirs += f64::from(counts(their_end, our_end));
    }
    if exceeds(GOODPUT_SHARE * theirs, ours) {
        let reason =
            format!("{ours} calls succeeded during overload, against {theirs} for round-robin");
        return Err(Violation { reason, calls: Vec::new(), notes: compare(run, baseline) });
    }
    Ok(())
}

fn exceeds(count: f64, other: f64) -> bool {
    count > other + ALLOWANCE + DEVIATIONS * (count + other).sqrt()
}

/// The periods in which the first tier cannot keep up.
pub fn overloads(world: &World) -> Vec<Range<Time>> {
    let tier = world.tiers().swap_remove(0);
    let end = world.loads.iter().map(|load| load.during.end).max().unwrap_or_default();
    let mut periods = Vec::<Range<Time>>::new();
    for time in (0..).map(|step| STEP * step).take_while(|&time| time < end) {
        let supply = world.supply(&tier, time);
        // Calls that wait for a tier that is down are an overload if it could never have kept up.
        let supply = if supply > 0.0 { supply } else { (world.slots * tier.len()) as f64 };
        if world.demand(time) > OVERLOAD * supply {
            match periods.last_mut() {
                Some(period) if period.end == time => period.end += STEP,
                _ => periods.push(time..time + STEP),
            }
        }
    }
    periods
}
