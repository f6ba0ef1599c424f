//! Fleet-wide figures that every pick can read without a lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, AtomicUsize};

use futures_util::task::AtomicWaker;

use super::clock::Clock;
use crate::environment::Random;

const STRIPES: usize = 16;

pub(crate) struct Gauges {
    pub(super) clock: Arc<dyn Clock>,
    pub(super) random: Random,
    pub(super) in_flight: Tally,
    /// The round-robin cursors, of all zones and of the local one. They outlast pickers here.
    pub(super) turns: OwnLine<[AtomicU64; 2]>,

    /// The widest tier that ordinary traffic uses now.
    pub(super) tier: AtomicU8,
    /// How many nodes take ordinary traffic, counting one that fades in by its share.
    pub(super) capacity: Gauge,
    pub(super) mean_occupancy: Gauge,
    /// The share of traffic that must stay in the caller's zone.
    pub(super) local_share: Gauge,
    /// A local node's fair load, as a multiple of the mean.
    pub(super) local_weight: Gauge,
    /// An answer that takes longer than this counts as slow.
    pub(super) slow_after: AtomicU64,

    /// Set while the monitor ticks slowly for want of traffic.
    pub(super) dozing: AtomicBool,
    pub(super) alarm: AtomicWaker,
}

impl Gauges {
    pub(super) fn new(clock: Arc<dyn Clock>, random: Random) -> Self {
        Self {
            turns: OwnLine([(); 2].map(|()| AtomicU64::new(random.bits() >> 1))),
            clock,
            random,
            in_flight: Tally::default(),
            tier: AtomicU8::new(0),
            capacity: Gauge::new(0.0),
            mean_occupancy: Gauge::new(0.0),
            local_share: Gauge::new(0.0),
            local_weight: Gauge::new(1.0),
            slow_after: AtomicU64::new(u64::MAX),
            dozing: AtomicBool::new(false),
            alarm: AtomicWaker::new(),
        }
    }

    #[inline]
    pub(super) fn rouse_monitor(&self) {
        if self.dozing.load(Relaxed) {
            self.dozing.store(false, Relaxed);
            self.alarm.wake();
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

/// Keeps a value that is written often away from its neighbours' cache lines.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct OwnLine<T>(pub(super) T);

/// The running total of requests in flight on the nodes that take ordinary traffic.
///
/// Each thread counts in a stripe of its own, so picks on different threads share no line.
#[derive(Default)]
pub(super) struct Tally {
    stripes: [OwnLine<Stripe>; STRIPES],
    /// Requests that the stripes count, but whose node is out of rotation.
    excluded: AtomicI64,
}

#[derive(Default)]
struct Stripe {
    open: AtomicI64,
    hops: AtomicU64,
}

impl Tally {
    /// The calling thread's stripe.
    #[inline]
    pub(super) fn stripe() -> u8 {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: u8 = (THREADS.fetch_add(1, Relaxed) % STRIPES) as u8);
        STRIPE.with(|stripe| *stripe)
    }

    #[inline]
    fn at(&self, stripe: u8) -> &Stripe {
        &self.stripes[usize::from(stripe) % STRIPES].0
    }

    #[inline]
    pub(super) fn add(&self, stripe: u8, change: i64) {
        self.at(stripe).open.fetch_add(change, Relaxed);
    }

    pub(super) fn exclude(&self, change: i64) {
        self.excluded.fetch_add(change, Relaxed);
    }

    pub(super) fn total(&self) -> f64 {
        let open: i64 = self.stripes.iter().map(|stripe| stripe.0.open.load(Relaxed)).sum();
        self.without_excluded(open)
    }

    /// A lower bound on the total that reads no other thread's line.
    #[inline]
    pub(super) fn at_least(&self) -> f64 {
        self.without_excluded(self.at(Self::stripe()).open.load(Relaxed))
    }

    #[inline]
    fn without_excluded(&self, open: i64) -> f64 {
        (open - self.excluded.load(Relaxed)).max(0) as f64
    }

    pub(super) fn add_hops(&self, hops: u32) {
        self.at(Self::stripe()).hops.fetch_add(hops.into(), Relaxed);
    }

    pub(super) fn hops(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.0.hops.load(Relaxed)).sum()
    }
}
