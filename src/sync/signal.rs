//! A flag that wakes one task.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::{Context, Poll, Wake};

use super::primitives::{AtomicBool, AtomicWaker};

/// Once raised it stays so until it is lowered, so a wake-up that nobody waits for is not lost.
/// As a `Waker`, waking it raises it.
#[derive(Default)]
pub(crate) struct Signal {
    is_raised: AtomicBool,
    waiter: AtomicWaker,
}

impl Signal {
    pub(crate) fn raise(&self) {
        if !self.is_raised.swap(true, AcqRel) {
            self.waiter.wake();
        }
    }

    /// Call this before doing the work that the signal asks for, so that a later raise is kept.
    pub(crate) fn lower(&self) {
        self.is_raised.swap(false, AcqRel);
    }

    #[inline]
    pub(crate) fn is_raised(&self) -> bool {
        self.is_raised.load(Acquire)
    }

    pub(crate) fn poll_raised(&self, context: &Context<'_>) -> Poll<()> {
        self.waiter.register(context.waker());
        if self.is_raised() { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.raise();
    }
}
