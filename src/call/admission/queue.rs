//! The order in which waiting calls are let in.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

/// A call's turn comes after this long at the latest, so that one with no deadline has a turn too.
const LATEST_TURN: Duration = Duration::from_secs(4);

/// Calls that have used under a quarter of their time go first, in the order in which that quarter
/// ends. By order of arrival, those with long deadlines would take every place. Under overload the
/// oldest call is always about to expire, so older ones go next, the newest first. Calls that have
/// been deferred go last, in that order too.
#[derive(Default)]
pub(super) struct Queue {
    fresh: BTreeMap<Turn, Waiter>,
    stale: BTreeMap<Turn, Waiter>,
    deferred: BTreeMap<Turn, Waiter>,
    arrivals: u64,
}

/// When a call is due, and its number by order of arrival.
pub(super) type Turn = (Instant, u64);

pub(super) struct Waiter {
    pub(super) made: Instant,
    /// A quarter of the time that its caller waits.
    pub(super) fresh_for: Duration,
    pub(super) grant: oneshot::Sender<()>,
}

impl Waiter {
    /// A very patient call could be kept waiting for as long as the overload lasts.
    pub(super) fn may_be_deferred(&self) -> bool {
        self.fresh_for <= LATEST_TURN
    }
}

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.fresh.len() + self.stale.len() + self.deferred.len()
    }

    pub(super) fn push(&mut self, waiter: Waiter) -> Turn {
        let turn = self.turn_of(&waiter);
        self.fresh.insert(turn, waiter);
        turn
    }

    pub(super) fn push_deferred(&mut self, waiter: Waiter) -> Turn {
        let turn = self.turn_of(&waiter);
        self.deferred.insert(turn, waiter);
        turn
    }

    fn turn_of(&mut self, waiter: &Waiter) -> Turn {
        self.arrivals += 1;
        (waiter.made + waiter.fresh_for.min(LATEST_TURN), self.arrivals)
    }

    /// Tells the next call that it has a place. If its caller has just left, the place is given
    /// back as the call is dropped.
    pub(super) fn grant_next(&mut self, now: Instant) {
        self.pop(now).and_then(|waiter| waiter.grant.send(()).ok());
    }

    fn pop(&mut self, now: Instant) -> Option<Waiter> {
        while let Some((turn, waiter)) = self.fresh.pop_first() {
            if waiter.made + waiter.fresh_for > now {
                return Some(waiter);
            }
            self.stale.insert(turn, waiter);
        }
        self.stale.pop_last().or_else(|| self.deferred.pop_last()).map(|(_, waiter)| waiter)
    }

    /// Says whether the call was still waiting.
    pub(super) fn remove(&mut self, turn: Turn) -> bool {
        let parts = [&mut self.fresh, &mut self.stale, &mut self.deferred];
        parts.into_iter().any(|part| part.remove(&turn).is_some())
    }
}
