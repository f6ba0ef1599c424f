//! Telling a cache's misses from slowness and from a hang.
//!
//! A miss is slow because the node waits for the origin. Moving the key away would only make it
//! miss elsewhere, and an empty cache that is ejected can never fill. So where a ring places the
//! keys, an answer may take twice as long as a miss does at the other nodes.
//!
//! A queue also makes answers slow, but it delays them all. So the time that a miss takes is learned
//! only from slow answers that a hit overtook, or that came alone between two hits.

use super::outlier::Mean;
use crate::balance::clock::{Nanos, SECOND};

/// What a miss is taken to cost at a cache that may be empty. Its peers may have none to go by.
const PRESUMED_MISS: Nanos = SECOND;
pub(super) const LONGEST_ALLOWANCE: Nanos = 4 * SECOND;
/// Slow answers that are rarer than this are accidents, and not the node's misses.
const LEAST_MISS_RATE: f64 = 0.005;
/// A cache counts as empty for this much time at its full share, or until this many hits in a row.
const WARMING_TIME: Nanos = 60 * SECOND;
const HITS_WHEN_WARM: u32 = 64;
/// Even an empty cache soon has a hit. A node without one in this time and this many answers is slow.
const TIME_TO_A_HIT: Nanos = 10 * SECOND;
const ANSWERS_TO_A_HIT: u32 = 32;

/// One node's quick and slow answers, taken for its hits and misses.
#[derive(Default)]
pub(super) struct Misses {
    rate: Mean<1024>,
    time: Mean<16>,
    hits_in_a_row: u32,
    misses_in_a_row: u32,
    since_hit: Nanos,
    warming_left: Nanos,
    /// What the last answer took, or zero if it was a hit.
    last_wait: Nanos,
    last_hit_at: Nanos,
    /// Whether the last answer is a miss only if the next is a hit.
    awaits_hit: bool,
    /// How long an answer may take for being a miss.
    pub(super) allowance: Nanos,
}

impl Misses {
    /// Notes that the node is new, or may have been restarted.
    pub(super) fn start_warming(&mut self) {
        (self.warming_left, self.hits_in_a_row) = (WARMING_TIME, 0);
    }

    pub(super) fn add_hit(&mut self, now: Nanos) {
        if std::mem::take(&mut self.awaits_hit) {
            self.learn(self.last_wait, true);
        }
        self.last_hit_at = now;
        self.rate.add(0.0, 1);
        self.hits_in_a_row = self.hits_in_a_row.saturating_add(1);
        (self.misses_in_a_row, self.since_hit, self.last_wait) = (0, 0, 0);
    }

    pub(super) fn add_miss(&mut self, time: Nanos, is_first_of_tick: bool, now: Nanos) {
        let was_overtaken = now - self.last_hit_at <= time;
        if was_overtaken {
            self.learn(time, is_first_of_tick);
        }
        self.awaits_hit = !was_overtaken && self.misses_in_a_row == 0;
        self.misses_in_a_row = self.misses_in_a_row.saturating_add(1);
        (self.hits_in_a_row, self.last_wait) = (0, time);
    }

    /// One pause makes every answer of a tick slow, so only the first counts towards the rate.
    fn learn(&mut self, time: Nanos, is_first_of_tick: bool) {
        self.rate.add(is_first_of_tick.into(), 1);
        self.time.add(time as f64, 1);
    }

    /// What the last answer took if that was too long for a miss, and otherwise zero.
    pub(super) fn queueing_time(&self) -> Nanos {
        if self.last_wait > self.allowance { self.last_wait } else { 0 }
    }

    /// The slow answers since the last quick one, whether they were misses or met a queue.
    pub(super) fn slow_in_a_row(&self) -> u32 {
        self.misses_in_a_row
    }

    pub(super) fn has_hit_since(&self, time: Nanos) -> bool {
        self.last_hit_at > time
    }

    /// What a miss takes here, or zero if the node has next to none.
    pub(super) fn usual_time(&self) -> f64 {
        let has_misses = self.rate.get().is_some_and(|rate| rate >= LEAST_MISS_RATE);
        self.time.get().filter(|_| has_misses).unwrap_or(0.0)
    }

    /// Sets the allowance, given what a miss takes at the median node.
    pub(super) fn advance(&mut self, fleet_time: Nanos, has_full_share: bool, elapsed: Nanos) {
        self.since_hit += if self.misses_in_a_row > 0 { elapsed } else { 0 };
        if has_full_share {
            let is_warm = self.hits_in_a_row >= HITS_WHEN_WARM;
            self.warming_left = if is_warm { 0 } else { self.warming_left.saturating_sub(elapsed) };
        }
        let never_hits =
            self.since_hit >= TIME_TO_A_HIT && self.misses_in_a_row >= ANSWERS_TO_A_HIT;
        let time = match self.warming_left {
            0 if never_hits => 0,
            0 => fleet_time,
            _ => fleet_time.max(PRESUMED_MISS),
        };
        self.allowance = LONGEST_ALLOWANCE.min(2 * time);
    }

    /// The allowance of a node whose cache may have been emptied unnoticed.
    pub(super) fn allowance_if_empty(&self) -> Nanos {
        self.allowance.max(2 * PRESUMED_MISS)
    }
}
