//! Fleet-wide figures that every pick can read without a lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::clock::{Clock, Nanos, SECOND};
use super::key_shares::KeyShares;
use super::latency::{BodyPause, Class, Expectation};
use crate::environment::Random;
use crate::sync::{Signal, StripedCounter, TotalRequests, Turns, thread_stripe};

/// Bounds what one forgotten future can excuse.
const LONGEST_BACKLOG: Nanos = 5 * SECOND;
/// A batch is the requests that begin in this time, so batches of two begin at 25,000 a second.
const BATCH_TIME: Nanos = 80_000;
const LARGEST_BATCH: u64 = 64;

pub(crate) struct Gauges {
    pub(super) clock: Arc<dyn Clock>,
    pub(super) random: Random,
    pub(super) in_flight: TotalRequests,
    /// How often bounded load has passed over a node.
    pub(super) hops: StripedCounter,
    /// The round-robin cursors, of all zones and of the local one. They are kept here
    /// so that a new picker carries on where the last one stopped.
    turns: [Turns; 2],
    /// For how many picks a thread may go by its own copy of a cursor, or of the total in flight.
    /// Each look at the shared one takes a cache line from another core.
    batch_size: AtomicU32,

    /// The widest tier that ordinary traffic uses now.
    pub(super) tier: AtomicU8,
    /// The narrowest tier with a node on trial. If it is narrower than `tier`, reads go there first.
    pub(super) trial_tier: AtomicU8,
    /// Envoy's "panic mode": no node works, so ejected nodes take their share too.
    pub(super) is_panic: AtomicBool,
    /// How many nodes take ordinary traffic, counting one that fades in by its share.
    pub(super) capacity: Gauge,
    pub(super) mean_occupancy: Gauge,
    /// The median node's, in nanoseconds.
    pub(super) round_trip: Gauge,
    /// The share of traffic that must stay in the caller's zone.
    pub(super) local_share: Gauge,
    /// A local node's fair load, as a multiple of the mean.
    pub(super) local_weight: Gauge,
    pub(super) expectations: [Expectation; Class::TIMED],
    pub(super) body_pause: BodyPause,
    /// Whether a ring has placed a key. The nodes may then be caches, whose misses are slow.
    pub(super) is_keyed: AtomicBool,
    /// Whether that ring is the cache-aware one.
    pub(super) is_cache_aware: AtomicBool,
    /// Set once a ring that looks for hot keys has placed a key.
    pub(super) key_shares: OnceLock<KeyShares>,

    /// Until then, the nodes' queues may hold requests that a pause of our own has bunched up.
    backlog_ends: AtomicU64,
    /// Set while the client limits its calls for overload. The nodes' queues are then its own doing.
    is_overloaded: AtomicBool,
    /// Raised by a pick. The monitor lowers it when it slows down for want of traffic.
    pub(super) traffic: Signal,
}

impl Gauges {
    pub(super) fn new(clock: Arc<dyn Clock>, random: Random) -> Self {
        Self {
            turns: [(); 2].map(|()| Turns::starting_at(random.bits() >> 1)),
            batch_size: AtomicU32::new(1),
            clock,
            random,
            in_flight: TotalRequests::default(),
            hops: StripedCounter::default(),
            tier: AtomicU8::new(0),
            trial_tier: AtomicU8::new(u8::MAX),
            is_panic: AtomicBool::new(false),
            capacity: Gauge::new(0.0),
            mean_occupancy: Gauge::new(0.0),
            round_trip: Gauge::new(0.0),
            local_share: Gauge::new(0.0),
            local_weight: Gauge::new(1.0),
            expectations: Default::default(),
            body_pause: BodyPause::default(),
            is_keyed: AtomicBool::new(false),
            is_cache_aware: AtomicBool::new(false),
            key_shares: OnceLock::new(),
            backlog_ends: AtomicU64::new(0),
            is_overloaded: AtomicBool::new(false),
            traffic: Signal::default(),
        }
    }

    #[inline]
    pub(super) fn next_turn(&self, is_local: bool) -> u64 {
        self.turns[usize::from(is_local)].next(thread_stripe(), self.batch_size.load(Relaxed))
    }

    /// The requests in flight. Those of other threads may be up to a batch and a tick out of date.
    #[inline]
    pub(super) fn recent_in_flight(&self) -> f64 {
        self.in_flight.recent(thread_stripe(), self.batch_size.load(Relaxed))
    }

    /// To be called at each tick, with the `requests` that have begun in the time `elapsed`.
    pub(super) fn size_batches(&self, requests: u64, elapsed: Nanos) {
        let size = (requests * BATCH_TIME / elapsed.max(1)).clamp(1, LARGEST_BATCH);
        self.batch_size.store(size as u32, Relaxed);
        self.in_flight.expire_recent();
    }

    /// Nodes that are half idle clear a pause's backlog in as long as the pause took.
    pub(super) fn expect_backlog(&self, pause: Nanos) {
        self.backlog_ends.fetch_max(self.clock.now() + pause.min(LONGEST_BACKLOG), Relaxed);
    }

    pub(crate) fn median_round_trip(&self) -> Duration {
        Duration::from_nanos(self.round_trip.get() as Nanos)
    }

    pub(super) fn has_backlog_at(&self, now: Nanos) -> bool {
        now < self.backlog_ends.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_overloaded(&self) -> bool {
        self.is_overloaded.load(Relaxed)
    }

    pub(crate) fn set_overloaded(&self, is_overloaded: bool) {
        // Writing the same value would still take the cache line from its readers.
        if self.is_overloaded() != is_overloaded {
            self.is_overloaded.store(is_overloaded, Relaxed);
        }
    }

    #[inline]
    pub(super) fn note_keyed_pick(&self) {
        if !self.is_keyed.load(Relaxed) {
            self.is_keyed.store(true, Relaxed);
        }
    }

    /// The first call allocates them.
    #[inline]
    pub(super) fn start_key_shares(&self, is_cache_aware: bool) -> &KeyShares {
        self.key_shares.get_or_init(|| {
            self.note_keyed_pick();
            self.is_cache_aware.store(is_cache_aware, Relaxed);
            KeyShares::new()
        })
    }

    #[inline]
    pub(super) fn note_traffic(&self) {
        if !self.traffic.is_raised() {
            self.traffic.raise();
        }
    }
}

/// An `f64` that one thread writes and many read.
pub(super) struct Gauge(AtomicU64);

impl Gauge {
    pub(super) fn new(value: f64) -> Self {
        Self(AtomicU64::new(value.to_bits()))
    }

    #[inline]
    pub(super) fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    pub(super) fn set(&self, value: f64) {
        // Writing the same value would still take the cache line from its readers.
        if self.0.load(Relaxed) != value.to_bits() {
            self.0.store(value.to_bits(), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::balance::clock::MILLISECOND;

    struct Stopped;

    impl Clock for Stopped {
        fn now(&self) -> Nanos {
            0
        }
    }

    #[test]
    fn batches_go_by_the_rate_however_long_a_tick_is() {
        let gauges = Gauges::new(Arc::new(Stopped), Random::default());
        for tick in [5 * MILLISECOND, 100 * MILLISECOND, SECOND] {
            let sizes = [2_000, 24_000, 25_000, 100_000, 2_000_000].map(|rate| {
                gauges.size_batches(rate * tick / SECOND, tick);
                gauges.batch_size.load(Relaxed)
            });
            assert_eq!(sizes, [1, 1, 2, 8, 64]);
        }
    }
}
