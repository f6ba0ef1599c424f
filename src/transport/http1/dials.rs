//! The dials to one node that are under way, and how many more may start.

use std::time::Duration;

use tokio::runtime::Id;
use tokio::time::Instant;

use crate::race::REDIAL_DELAY;

/// Dials under way at once, so that a node that slows down is not met with a flood of them.
const USUAL_DIALS: usize = 32;
/// Dials whose packets were lost would hold their places long after the node is back. So while
/// dials are under way without a break, there is one more place after each `REDIAL_DELAY`.
const MAX_DIALS: usize = 36;

/// When a dial began, and the runtime that must run for it to end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct DialStart {
    pub(super) time: Instant,
    pub(super) runtime: Id,
}

#[derive(Default)]
pub(super) struct Dials {
    under_way: Vec<DialStart>,
    /// Since when requests have waited for dials without a break.
    awaited_since: Option<Instant>,
}

impl Dials {
    pub(super) fn len(&self) -> usize {
        self.under_way.len()
    }

    pub(super) fn any_on(&self, runtime: Id) -> bool {
        self.under_way.iter().any(|dial| dial.runtime == runtime)
    }

    /// How many may be under way now.
    pub(super) fn places(&mut self, has_waiters: bool) -> usize {
        if self.under_way.is_empty() || !has_waiters {
            self.awaited_since = None;
            return USUAL_DIALS;
        }
        let since = self.awaited_since.get_or_insert_with(Instant::now);
        MAX_DIALS.min(USUAL_DIALS + since.elapsed().div_duration_f64(REDIAL_DELAY) as usize)
    }

    /// How many a request on `runtime` can count on. One that was overdue before the oldest waiter
    /// came may have been lost, and another runtime may be parked.
    pub(super) fn reliable(&self, runtime: Id, oldest_waiter: Instant) -> usize {
        let on_runtime = self.under_way.iter().filter(|dial| dial.runtime == runtime);
        on_runtime.filter(|dial| oldest_waiter < dial.time + REDIAL_DELAY).count()
    }

    /// Frees the places of other runtimes' dials that should have ended by `next`, within `limit`.
    pub(super) fn forget_parked(&mut self, next: DialStart, limit: Duration) {
        self.under_way.retain(|dial| dial.runtime == next.runtime || next.time - dial.time < limit);
    }

    pub(super) fn begin(&mut self, start: DialStart, count: usize) {
        self.under_way.extend(std::iter::repeat_n(start, count));
    }

    pub(super) fn end(&mut self, start: DialStart) {
        if let Some(dial) = self.under_way.iter().position(|&it| it == start) {
            self.under_way.swap_remove(dial);
        }
    }
}
