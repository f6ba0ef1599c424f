//! Whether a connection still works, judged by what arrives on it, and when to ping it.
//!
//! A gRPC server counts a strike for a ping that comes within five minutes of the last, unless it
//! has sent a response in between, and for any ping while no stream is open. It closes the
//! connection at the third. The pings that are allowed here earn none, unless the user has
//! shortened `ping_interval`.

use std::time::Duration;

use tokio::time::Instant;

use crate::transport::protocol::DEFAULT_PING_INTERVAL;

/// A request that has heard nothing for this long, beyond the round trips, casts doubt.
const DOUBT_AFTER: Duration = Duration::from_secs(1);
/// The same for a ping, which asks for no work.
const PONG_WITHIN: Duration = Duration::from_millis(30);
/// The gap between pings if a response came in between.
const SHORT_GAP: Duration = Duration::from_secs(10);

pub(super) struct Liveness {
    last_read: Instant,
    /// When the first request since the last read was sent.
    awaited_since: Option<Instant>,
    is_doubted: bool,
    round_trip: Duration,
    /// Set by a request that follows a quiet spell, in which a NAT may have forgotten the connection.
    needs_proof: bool,
    /// Set from a ping until the next read.
    pong_is_due: Option<Instant>,
    last_ping: Option<Instant>,
    has_answered_since_ping: bool,
    /// The gaps between pings if a response came in between, and if none did.
    short_gap: Duration,
    long_gap: Duration,
}

impl Liveness {
    /// `complaints` is how often the node has closed a connection because it was pinged too much.
    pub(super) fn new(round_trip: Duration, interval: Duration, complaints: u32) -> Self {
        let (short_gap, long_gap) = match complaints {
            0 => (SHORT_GAP.min(interval), interval),
            _ => [interval.max(DEFAULT_PING_INTERVAL) * (1 << complaints.min(5)); 2].into(),
        };
        Self {
            last_read: Instant::now(),
            awaited_since: None,
            is_doubted: false,
            round_trip,
            needs_proof: false,
            pong_is_due: None,
            last_ping: None,
            has_answered_since_ping: false,
            short_gap,
            long_gap,
        }
    }

    pub(super) fn note_read(&mut self, now: Instant) {
        (self.last_read, self.awaited_since, self.is_doubted) = (now, None, false);
        (self.needs_proof, self.pong_is_due) = (false, None);
    }

    /// Says whether a ping should follow the request. It shows a dead connection long before a
    /// request does, which may be slow by nature.
    pub(super) fn note_request(&mut self, now: Instant) -> bool {
        let is_first = self.awaited_since.is_none();
        self.awaited_since.get_or_insert(now);
        let needs_proof = is_first && now > self.last_read + self.pong_time() && self.may_ping(now);
        self.needs_proof |= needs_proof;
        needs_proof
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

    pub(super) fn is_silent_for(&self, time: Duration, now: Instant) -> bool {
        now >= self.last_read + time
    }

    pub(super) fn is_in_doubt(&self, now: Instant) -> bool {
        let is_overdue = |since: Instant| now >= since + DOUBT_AFTER + 4 * self.round_trip;
        self.is_doubted
            || self.awaited_since.is_some_and(is_overdue)
            || self.pong_is_due.is_some_and(|due| now >= due)
    }

    /// Says whether to ping now. Ask only while a stream is open.
    pub(super) fn start_ping(&mut self, now: Instant) -> bool {
        let is_wanted =
            self.needs_proof || self.is_in_doubt(now) || now >= self.last_read + self.long_gap;
        let is_due = is_wanted && self.may_ping(now);
        if is_due {
            (self.last_ping, self.has_answered_since_ping) = (Some(now), false);
            self.pong_is_due = Some(now + self.pong_time());
        }
        is_due
    }

    fn may_ping(&self, now: Instant) -> bool {
        let gap = if self.has_answered_since_ping { self.short_gap } else { self.long_gap };
        self.last_ping.is_none_or(|last| now >= last + gap)
    }

    fn pong_time(&self) -> Duration {
        PONG_WITHIN + 2 * self.round_trip
    }
}
