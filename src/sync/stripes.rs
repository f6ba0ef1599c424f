//! Keeping what threads write for each request in cache lines of their own.

use std::ops::Index;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

pub(super) const STRIPES: usize = 16;

/// The stripe in which the calling thread counts. Beyond sixteen threads, some share one.
#[inline]
pub(crate) fn thread_stripe() -> u8 {
    static THREADS: AtomicU8 = AtomicU8::new(0);
    thread_local!(static STRIPE: u8 = THREADS.fetch_add(1, Relaxed));
    STRIPE.with(|stripe| *stripe)
}

/// Keeps a value that is written often away from its neighbours' cache lines.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct CachePadded<T>(pub(crate) T);

/// One value for each stripe.
#[derive(Default)]
pub(crate) struct Stripes<T>([CachePadded<T>; STRIPES]);

impl<T> Stripes<T> {
    pub(super) fn from_fn(make: impl Fn() -> T) -> Self {
        Self(std::array::from_fn(|_| CachePadded(make())))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &stripe.0)
    }
}

impl<T> Index<u8> for Stripes<T> {
    type Output = T;

    #[inline]
    fn index(&self, stripe: u8) -> &T {
        &self.0[usize::from(stripe) % STRIPES].0
    }
}

/// A count that is raised often and read seldom.
#[derive(Default)]
pub(crate) struct StripedCounter(Stripes<AtomicU64>);

impl StripedCounter {
    /// Returns what the calling thread's stripe had counted before.
    #[inline]
    pub(crate) fn add(&self, count: u64) -> u64 {
        self.0[thread_stripe()].fetch_add(count, Relaxed)
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.iter().map(|count| count.load(Relaxed)).sum()
    }
}
