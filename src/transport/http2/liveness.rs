//! Whether a connection still works, judged by what arrives on it, and when to ping it.
//!
//! A gRPC server counts a strike for a ping that comes within five minutes of the last, unless it
//! has sent a response in between, and for any ping while no stream is open. It closes the
//! connection at the third. The pings that are allowed here earn none.

use std::time::Duration;

use tokio::time::Instant;

/// A request that has heard nothing for this long, beyond the round trips, casts doubt.
const DOUBT_AFTER: Duration = Duration::from_secs(1);
/// The gap between pings if a response came in between, and if none did.
const SHORT_GAP: Duration = Duration::from_secs(10);
const LONG_GAP: Duration = Duration::from_secs(310);

pub(super) struct Liveness {
    last_read: Instant,
    /// When the first request since the last read was sent.
    awaited_since: Option<Instant>,
    is_doubted: bool,
    patience: Duration,
    last_ping: Option<Instant>,
    has_answered_since_ping: bool,
    /// How often this node has closed a connection because it was pinged too much.
    complaints: u32,
}

impl Liveness {
    pub(super) fn new(now: Instant, round_trip: Duration, complaints: u32) -> Self {
        Self {
            last_read: now,
            awaited_since: None,
            is_doubted: false,
            patience: DOUBT_AFTER + 4 * round_trip,
            last_ping: None,
            has_answered_since_ping: false,
            complaints,
        }
    }

    pub(super) fn note_read(&mut self, now: Instant) {
        (self.last_read, self.awaited_since, self.is_doubted) = (now, None, false);
    }

    pub(super) fn note_request(&mut self, now: Instant) {
        self.awaited_since.get_or_insert(now);
    }

    pub(super) fn note_response(&mut self) {
        self.has_answered_since_ping = true;
    }

    /// Holds until the next read.
    pub(super) fn doubt(&mut self) {
        self.is_doubted = true;
    }

    pub(super) fn doubt_if_silent(&mut self, silence: Duration, now: Instant) {
        self.is_doubted |= self.awaited_since.is_some_and(|since| now >= since + silence);
    }

    pub(super) fn has_read_since(&self, time: Instant) -> bool {
        self.last_read > time
    }

    pub(super) fn is_in_doubt(&self, now: Instant) -> bool {
        self.is_doubted || self.awaited_since.is_some_and(|since| now >= since + self.patience)
    }

    /// Says whether to ping now. Ask only while a stream is open.
    pub(super) fn start_ping(&mut self, now: Instant) -> bool {
        let long_gap = LONG_GAP * (1 << self.complaints.min(5));
        let is_forgiven = self.has_answered_since_ping && self.complaints == 0;
        let gap = if is_forgiven { SHORT_GAP } else { long_gap };
        let is_wanted = self.is_in_doubt(now) || now >= self.last_read + long_gap;
        let is_due = is_wanted && self.last_ping.is_none_or(|last| now >= last + gap);
        if is_due {
            (self.last_ping, self.has_answered_since_ping) = (Some(now), false);
        }
        is_due
    }
}
