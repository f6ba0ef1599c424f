//! Keeping what threads write for each request in cache lines of their own.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::in_flight::{CachePadded, STRIPES};

/// The stripe in which the calling thread counts.
#[inline]
pub(crate) fn thread_stripe() -> u8 {
    static THREADS: AtomicU8 = AtomicU8::new(0);
    thread_local!(static STRIPE: u8 = THREADS.fetch_add(1, Relaxed));
    STRIPE.with(|stripe| *stripe)
}

/// Shares a value that each request must keep alive. With a plain `Arc`, every request on every
/// thread would write the one reference count.
pub(crate) struct StripedArc<T>(Arc<CachePadded<[Arc<Stripe<T>>; STRIPES]>>);

type Stripe<T> = CachePadded<Arc<T>>;

/// A reference to the value of a [`StripedArc`]. It may move to any thread.
pub(crate) struct StripeRef<T>(Arc<Stripe<T>>);

impl<T> StripedArc<T> {
    pub(crate) fn new(value: impl Into<Arc<T>>) -> Self {
        let value = value.into();
        let stripes = std::array::from_fn(|_| Arc::new(CachePadded(Arc::clone(&value))));
        Self(Arc::new(CachePadded(stripes)))
    }

    /// A reference that is counted in the calling thread's stripe.
    #[inline]
    pub(crate) fn for_request(&self) -> StripeRef<T> {
        StripeRef(Arc::clone(&self.0.0[usize::from(thread_stripe()) % STRIPES]))
    }
}

impl<T> Clone for StripedArc<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for StripedArc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.0[0].0
    }
}

impl<T> Deref for StripeRef<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_value_lives_until_its_last_reference_on_any_thread_is_dropped() {
        let value = Arc::new(7);
        let watcher = Arc::downgrade(&value);
        let shared = StripedArc::<i32>::new(value);
        let from_a_thread =
            || std::thread::scope(|scope| scope.spawn(|| shared.for_request()).join().unwrap());
        let mut references: Vec<_> = (0..2 * STRIPES).map(|_| from_a_thread()).collect();
        drop(shared);
        while let Some(reference) = references.pop() {
            assert_eq!((*reference, watcher.strong_count() > 0), (7, true));
        }
        assert_eq!(watcher.strong_count(), 0);
    }
}
