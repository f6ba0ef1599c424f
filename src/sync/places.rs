//! A count of places taken, which newcomers may raise only while nobody is queueing.

use std::sync::atomic::Ordering::Relaxed;

use super::primitives::AtomicU64;

const HAS_QUEUE: u64 = 1 << 63;

/// The count and the queue's flag share one atomic. So whoever gives a place back either sees the
/// flag, or has freed the place before the queue looks for one.
#[derive(Default)]
pub(crate) struct Places(AtomicU64);

impl Places {
    pub(crate) fn taken(&self) -> u64 {
        self.0.load(Relaxed) & !HAS_QUEUE
    }

    /// Takes a place if fewer than `limit` are taken, and nobody is queueing.
    #[inline]
    pub(crate) fn take(&self, limit: u64) -> bool {
        let take = |state| (state < limit.min(HAS_QUEUE)).then_some(state + 1);
        self.0.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// Takes a place for the queue. It also keeps newcomers out, until [`end_queue`](Self::end_queue).
    pub(crate) fn take_for_queue(&self, limit: u64) -> bool {
        let has_room = |state: u64| state & !HAS_QUEUE < limit;
        let take = |state| Some((state | HAS_QUEUE) + u64::from(has_room(state)));
        self.0.fetch_update(Relaxed, Relaxed, take).is_ok_and(has_room)
    }

    pub(crate) fn end_queue(&self) {
        self.0.fetch_and(!HAS_QUEUE, Relaxed);
    }

    /// Says whether the queue must be offered the place.
    #[inline]
    pub(crate) fn give_back(&self) -> bool {
        self.0.fetch_sub(1, Relaxed) & HAS_QUEUE != 0
    }
}
