//! A new node's growing share of its keys.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::record::{Record, in_rotation};
use crate::balance::clock::{Nanos, nanos};
use crate::error::{Error, require, require_period};

/// The most that settled nodes carry while others fade in, as a multiple of a fair share.
const MAX_BURDEN: f64 = 2.0;

/// Ramps up new nodes, so that their caches fill gradually.
///
/// A node's share is `(age / duration) ^ exponent`, where its age runs from its first good
/// answer. On a ring it gets only keys that it will keep, and each of them moves once. The nodes
/// of the first list do not fade in.
#[derive(Clone, Debug)]
pub struct FadeIn {
    duration: Duration,
    exponent: f64,
}

impl Default for FadeIn {
    fn default() -> Self {
        Self { duration: Duration::from_secs(30), exponent: 2.5 }
    }
}

impl FadeIn {
    /// A ramp of 30 seconds with exponent 2.5.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long the ramp takes.
    #[must_use]
    pub fn duration(mut self, duration: Duration) -> Self {
        self.duration = duration;
        self
    }

    /// The ramp's shape: 1 is a straight line, and more starts more gently.
    #[must_use]
    pub fn exponent(mut self, exponent: f64) -> Self {
        self.exponent = exponent;
        self
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        require_period(self.duration, "fade_in.duration")?;
        require(
            self.exponent.is_finite() && self.exponent > 0.0,
            "fade_in.exponent",
            "it must be a finite number above 0",
        )
    }

    pub(super) fn publish(&self, records: &mut [Record], now: Nanos) {
        let is_fading = |record: &&mut Record| !record.is_settled() && record.ejection.is_healthy();
        for record in records.iter_mut().filter(is_fading) {
            let age = now.saturating_sub(*record.fading_since.get_or_insert(now));
            let progress = (age as f64 / nanos(self.duration) as f64).min(1.0);
            let node = record.node();
            // A share never shrinks, or keys would move twice.
            node.share.set(progress.powf(self.exponent).max(node.share.get()));
            if progress >= 1.0 {
                node.settled_at.store(now, Relaxed);
            }
        }
        spare_settled_nodes(records);
    }
}

/// When most nodes are new, moves them up the ramp just far enough to spare the few old ones.
fn spare_settled_nodes(records: &[Record]) {
    let shares = in_rotation(records).map(|record| &record.node().share);
    let settled = in_rotation(records).filter(|record| record.is_settled());
    let bearable = (MAX_BURDEN - 1.0) * settled.map(Record::capacity).sum::<f64>();
    let withheld: f64 =
        in_rotation(records).map(|it| f64::from(it.member.weight) - it.capacity()).sum();
    if withheld > bearable {
        for share in shares {
            share.set(1.0 - (1.0 - share.get()) * bearable / withheld);
        }
    }
}

/// Records how far each newcomer has come, if others join now.
pub(super) fn remember_shares(records: &[Record], now: Nanos) {
    let joins_now = |record: &Record| !record.is_settled() && record.node().joined_at == now;
    if records.iter().any(joins_now) {
        for node in records.iter().filter(|record| !record.is_settled()).map(Record::node) {
            let share = node.share.get();
            if share > 0.0 {
                let mut past = node.past_shares.load().as_deref().cloned().unwrap_or_default();
                past.push((now, share));
                node.past_shares.store(Some(past.into()));
            }
        }
    }
}
