//! A count of places taken, which newcomers may raise only while nobody is queueing.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::primitives::AtomicU64;
use super::stripes::{CachePadded, Stripes};

const HAS_QUEUE: u64 = 1 << 63;
/// In place of a stripe's count, while it may keep no spare places.
const CLOSED: u64 = u64::MAX;

/// While places are plentiful, one that is given back stays in its thread's stripe as a spare, so
/// threads seldom write the shared count. One thread at a time may act for the queue.
#[derive(Default)]
pub(crate) struct Places {
    /// The places that are in use or spare, and the queue's flag. They share one atomic, so whoever
    /// gives a place back either sees the flag, or has freed the place before the queue looks.
    shared: CachePadded<AtomicU64>,
    spares: Stripes<AtomicU64>,
}

impl Places {
    /// Takes a spare place, or a new one if fewer than `limit` are taken and nobody is queueing.
    #[inline]
    pub(crate) fn take(&self, stripe: u8, limit: u64) -> bool {
        let take_spare = |spare| (spare != 0 && spare != CLOSED).then(|| spare - 1);
        let take_new = |state| (state < limit.min(HAS_QUEUE)).then_some(state + 1);
        self.spares[stripe].try_update(AcqRel, Acquire, take_spare).is_ok()
            || self.shared.0.try_update(Relaxed, Relaxed, take_new).is_ok()
    }

    /// Says whether the queue must be offered the place.
    #[inline]
    pub(crate) fn give_back(&self, stripe: u8) -> bool {
        let keep = |spare| (spare != CLOSED).then(|| spare + 1);
        self.spares[stripe].try_update(AcqRel, Acquire, keep).is_err()
            && self.shared.0.fetch_sub(1, Relaxed) & HAS_QUEUE != 0
    }

    /// Takes the spares back, and has none kept until [`allow_spares`](Self::allow_spares). The count
    /// is then exact, and a lower limit applies to the very next call.
    pub(crate) fn recall_spares(&self) {
        if self.allows_spares() {
            let spare = self.spares.iter().map(|spare| spare.swap(CLOSED, AcqRel)).sum();
            self.shared.0.fetch_sub(spare, Relaxed);
        }
    }

    /// Nobody may be queueing.
    pub(crate) fn allow_spares(&self) {
        if !self.allows_spares() {
            self.spares.iter().for_each(|spare| _ = spare.swap(0, AcqRel));
        }
    }

    /// All stripes are opened and closed together, so any one tells.
    fn allows_spares(&self) -> bool {
        self.spares[0].load(Acquire) != CLOSED
    }

    /// How many places are in use or spare.
    pub(crate) fn taken(&self) -> u64 {
        self.shared.0.load(Relaxed) & !HAS_QUEUE
    }

    /// Takes a place for the queue. It also recalls the spares, and keeps newcomers out until
    /// [`end_queue`](Self::end_queue).
    pub(crate) fn take_for_queue(&self, limit: u64) -> bool {
        self.shared.0.fetch_or(HAS_QUEUE, Relaxed);
        self.recall_spares();
        let take = |state: u64| (state & !HAS_QUEUE < limit).then_some(state + 1);
        self.shared.0.try_update(Relaxed, Relaxed, take).is_ok()
    }

    pub(crate) fn end_queue(&self) {
        self.shared.0.fetch_and(!HAS_QUEUE, Relaxed);
    }
}
