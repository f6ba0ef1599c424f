//! A shared value whose references are counted by stripe.

use std::ops::Deref;
use std::sync::Arc;

use super::stripes::{CachePadded, Stripes, thread_stripe};

/// Shares a value that each request must keep alive. With a plain `Arc`, every request on every
/// thread would write the one reference count.
pub(crate) struct StripedArc<T>(Arc<Stripes<Arc<Stripe<T>>>>);

type Stripe<T> = CachePadded<Arc<T>>;

/// A reference to the value of a [`StripedArc`]. It may move to any thread.
pub(crate) struct StripeRef<T>(Arc<Stripe<T>>);

impl<T> StripedArc<T> {
    pub(crate) fn new(value: impl Into<Arc<T>>) -> Self {
        let value = value.into();
        Self(Arc::new(Stripes::from_fn(|| Arc::new(CachePadded(Arc::clone(&value))))))
    }

    /// A reference that is counted in the calling thread's stripe.
    #[inline]
    pub(crate) fn for_request(&self) -> StripeRef<T> {
        StripeRef(Arc::clone(&self.0[thread_stripe()]))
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
        &self.0[0].0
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
    use crate::sync::stripes::STRIPES;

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
