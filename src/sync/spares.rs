//! Values that a thread has finished with, kept where it finds them again without a shared lock.

use std::sync::OnceLock;

use parking_lot::Mutex;

use super::stripes::{CachePadded, STRIPES};

/// Their owner has a lock of its own, under which it allows and recalls spares. So after a recall
/// nothing is kept here until it allows that again.
///
/// A stripe takes memory only once it has been allowed spares, since each node has its own.
pub(crate) struct Spares<T>([OnceLock<Box<Stripe<T>>>; STRIPES]);

/// `None` while it may keep no spares.
type Stripe<T> = CachePadded<Mutex<Option<Vec<T>>>>;

impl<T> Default for Spares<T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<T> Spares<T> {
    /// The stripe's latest.
    #[inline]
    pub(crate) fn take(&self, stripe: u8) -> Option<T> {
        self.stripe(stripe).get()?.0.lock().as_mut()?.pop()
    }

    /// The latest of the first stripe after `stripe` that has any.
    pub(crate) fn steal(&self, stripe: u8) -> Option<T> {
        (1..STRIPES as u8).find_map(|offset| self.take(stripe.wrapping_add(offset)))
    }

    /// Returns `value` if the stripe may not keep it.
    #[inline]
    pub(crate) fn keep(&self, stripe: u8, value: T) -> Option<T> {
        let Some(stripe) = self.stripe(stripe).get() else { return Some(value) };
        let Some(spares) = &mut *stripe.0.lock() else { return Some(value) };
        spares.push(value);
        None
    }

    pub(crate) fn allow(&self, stripe: u8) {
        self.stripe(stripe).get_or_init(Box::default).0.lock().get_or_insert_default();
    }

    /// Takes every spare, each stripe's in the order that they were kept.
    pub(crate) fn recall(&self) -> impl Iterator<Item = T> {
        self.0.iter().filter_map(|stripe| stripe.get()?.0.lock().take()).flatten()
    }

    #[inline]
    fn stripe(&self, stripe: u8) -> &OnceLock<Box<Stripe<T>>> {
        &self.0[usize::from(stripe) % STRIPES]
    }
}
