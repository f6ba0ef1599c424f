//! How long a node takes over a request just now, as a multiple of the usual for the same work.

use crate::balance::clock::{MILLISECOND, Nanos, SECOND};
use crate::balance::latency::DEFAULT_LATENESS;
use crate::balance::node::Activity;

/// The estimate follows about this many answers, and is forgotten in about this time without any.
const SAMPLES: f64 = 64.0;
const MEMORY: f64 = 4.0 * SECOND as f64;
/// What is assumed without answers. It is hopeful, so that an avoided node is tried again.
const FIRST_GUESS: f64 = 0.5;
/// The answers that end a pause say little of the next request.
const MAX_RATIO: f64 = 4.0;
/// Added to both sides of a ratio, so that a scheduler's noise does not rank quick nodes.
const MARGIN: Nanos = MILLISECOND;

#[derive(Default)]
pub(super) struct ServiceTime {
    mean: f64,
    /// How many answers the mean counts for.
    weight: f64,
    /// For the class of the last answer.
    usual: Option<Nanos>,
    /// The time since the first request that began after the last reply.
    waited: Option<Nanos>,
}

impl ServiceTime {
    pub(super) fn add(&mut self, service: Nanos, usual: Nanos) {
        self.usual = Some(usual);
        self.weight = (self.weight + 1.0).min(SAMPLES);
        self.mean += (ratio(service, usual).min(MAX_RATIO) - self.mean) / self.weight;
    }

    pub(super) fn advance(&mut self, activity: Activity, elapsed: Nanos) {
        self.weight *= (1.0 - elapsed as f64 / MEMORY).max(0.0);
        let is_waiting = activity.replies == 0 && activity.in_flight > 0;
        let waited = self.waited.map(|waited| waited + elapsed);
        self.waited = waited.or((activity.started > 0).then_some(0)).filter(|_| is_waiting);
    }

    /// A node that has stopped answering takes at least as long as it has been silent. After a
    /// second it has either been ejected, or holds a request that is long by nature.
    pub(super) fn estimate(&self, round_trip: Nanos) -> f64 {
        let measured = (self.mean * self.weight + FIRST_GUESS) / (self.weight + 1.0);
        let silence =
            self.waited.filter(|&waited| waited > round_trip && waited < DEFAULT_LATENESS);
        let by_silence = silence.zip(self.usual).map(|(it, usual)| ratio(it - round_trip, usual));
        measured.max(by_silence.unwrap_or(0.0))
    }
}

fn ratio(time: Nanos, usual: Nanos) -> f64 {
    (time + MARGIN) as f64 / (usual + MARGIN) as f64
}
