//! A counter whose values threads may reserve in batches.

use std::sync::atomic::Ordering::Relaxed;

use super::primitives::AtomicU64;
use super::stripes::{CachePadded, Stripes};

/// A lone thread gets the values in order, whatever the size of its batches.
pub(crate) struct Turns {
    unreserved: CachePadded<AtomicU64>,
    batches: Stripes<Batch>,
}

/// Threads that share a stripe may race for its batch, and repeat a turn. That favours no node.
#[derive(Default)]
struct Batch {
    next: AtomicU64,
    end: AtomicU64,
}

impl Turns {
    pub(crate) fn starting_at(first: u64) -> Self {
        Self { unreserved: CachePadded(AtomicU64::new(first)), batches: Stripes::default() }
    }

    #[inline]
    pub(crate) fn next(&self, stripe: u8, batch_size: u32) -> u64 {
        let Batch { next, end } = &self.batches[stripe];
        let mut turn = next.load(Relaxed);
        if turn >= end.load(Relaxed) {
            turn = self.unreserved.0.fetch_add(batch_size.into(), Relaxed);
            if batch_size == 1 {
                return turn;
            }
            end.store(turn + u64::from(batch_size), Relaxed);
        }
        next.store(turn + 1, Relaxed);
        turn
    }
}
