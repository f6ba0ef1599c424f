//! Requests in flight: on each node, and in total over the nodes that take ordinary traffic.

use std::sync::atomic::Ordering::Relaxed;

use super::primitives::{AtomicI64, AtomicU64};
use super::stripes::Stripes;

const IN_FLIGHT: u64 = (1 << 31) - 1;
const EXCLUDED: u64 = 1 << 31;
const STARTED: u64 = 1 << 32;

/// Each thread counts in a stripe of its own, so picks on different threads share no cache line.
#[derive(Default)]
pub(crate) struct TotalRequests {
    stripes: Stripes<Stripe>,
    /// Requests that the stripes count, but whose node is excluded.
    excluded: AtomicI64,
}

#[derive(Default)]
struct Stripe {
    open: AtomicI64,
    /// The sum of the other stripes when they were last read, and how often it may yet be used.
    others: AtomicI64,
    uses_left: AtomicI64,
}

impl TotalRequests {
    pub(crate) fn get(&self) -> f64 {
        self.without_excluded(self.open())
    }

    /// The total, for which the other stripes are read only once in `uses` calls.
    #[inline]
    pub(crate) fn recent(&self, stripe: u8, uses: u32) -> f64 {
        let Stripe { open, others, uses_left } = &self.stripes[stripe];
        let (own, mut left) = (open.load(Relaxed), uses_left.load(Relaxed));
        if left <= 0 {
            others.store(self.open() - own, Relaxed);
            left = uses.into();
        }
        uses_left.store(left - 1, Relaxed);
        self.without_excluded(own + others.load(Relaxed))
    }

    /// Has each stripe read the others again, so that a thread that seldom picks sees no old total.
    pub(crate) fn expire_recent(&self) {
        let in_use = self.stripes.iter().filter(|stripe| stripe.uses_left.load(Relaxed) > 0);
        in_use.for_each(|stripe| stripe.uses_left.store(0, Relaxed));
    }

    /// The requests on all nodes, excluded or not.
    pub(crate) fn open(&self) -> i64 {
        self.stripes.iter().map(|stripe| stripe.open.load(Relaxed)).sum()
    }

    #[inline]
    fn without_excluded(&self, open: i64) -> f64 {
        (open - self.excluded.load(Relaxed)).max(0) as f64
    }
}

/// A node's requests begun, its requests in flight, and whether the total excludes them. They
/// share one atomic, so that a request and an exclusion always agree on which came first.
pub(crate) struct NodeRequests(AtomicU64);

impl NodeRequests {
    pub(crate) fn excluded() -> Self {
        Self(AtomicU64::new(EXCLUDED))
    }

    #[inline]
    pub(crate) fn in_flight(&self) -> u32 {
        (self.0.load(Relaxed) & IN_FLIGHT) as u32
    }

    /// How many requests have begun, wrapping.
    pub(crate) fn started(&self) -> u32 {
        (self.0.load(Relaxed) / STARTED) as u32
    }

    /// Counts a request in. Returns its number, and whether the node is excluded.
    #[inline]
    pub(crate) fn begin(&self, total: &TotalRequests, stripe: u8) -> (u32, bool) {
        let before = self.0.fetch_add(STARTED + 1, Relaxed);
        total.stripes[stripe].open.fetch_add(1, Relaxed);
        if before & EXCLUDED != 0 {
            total.excluded.fetch_add(1, Relaxed);
        }
        ((before / STARTED) as u32, before & EXCLUDED != 0)
    }

    /// Counts a request out of the stripe that it began in.
    #[inline]
    pub(crate) fn end(&self, total: &TotalRequests, stripe: u8) {
        total.stripes[stripe].open.fetch_sub(1, Relaxed);
        if self.0.fetch_sub(1, Relaxed) & EXCLUDED != 0 {
            total.excluded.fetch_sub(1, Relaxed);
        }
    }

    /// Moves the node's requests out of the total, or into it. One thread at a time may do this.
    pub(crate) fn set_excluded(&self, total: &TotalRequests, excluded: bool) {
        if (self.0.load(Relaxed) & EXCLUDED != 0) != excluded {
            let in_flight = (self.0.fetch_xor(EXCLUDED, Relaxed) & IN_FLIGHT) as i64;
            total.excluded.fetch_add(if excluded { in_flight } else { -in_flight }, Relaxed);
        }
    }
}
