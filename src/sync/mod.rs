//! The hand-written concurrent structures. `tests/loom.rs` compiles those that have a protocol
//! against loom's atomics, which is why they take their primitives from `super::primitives`.

mod in_flight;
mod places;
mod signal;
mod spares;
mod striped_arc;
mod stripes;
#[cfg(test)]
mod tests;
mod turns;

pub(crate) use in_flight::{NodeRequests, TotalRequests};
pub(crate) use places::Places;
pub(crate) use signal::Signal;
pub(crate) use spares::Spares;
pub(crate) use striped_arc::{StripeRef, StripedArc};
pub(crate) use stripes::{StripedCounter, Stripes, thread_stripe};
pub(crate) use turns::Turns;

mod primitives {
    pub(super) use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

    pub(super) use futures_util::task::AtomicWaker;
}
