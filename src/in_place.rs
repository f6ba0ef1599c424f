//! Boxing a large value without copying it.

use std::pin::Pin;

/// `Box::new` is given a finished value, which it must copy. With the memory allocated first, the
/// compiler can build the value there.
#[inline(always)]
pub(crate) fn boxed<T>(make: impl FnOnce() -> T) -> Box<T> {
    Box::write(Box::new_uninit(), make())
}

/// A request's future takes kilobytes, nearly all of which are unused until it is polled.
#[inline(always)]
pub(crate) fn pinned<F>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(boxed(make))
}
