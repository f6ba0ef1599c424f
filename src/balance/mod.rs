//! Choosing a node. Nothing here does I/O or reads a clock of its own.
//!
//! The work is split by how often it happens. A pick reads one snapshot and a few atomics.
//! Every few milliseconds the [`monitor`] turns what the leases have counted into judgements
//! (health, fade-in, zones, occupancy) and stores them back in those atomics.

mod clock;
mod context;
mod fleet;
mod gauges;
mod health;
mod key_shares;
mod latency;
mod lease;
mod member;
mod monitor;
mod node;
mod options;
mod policy;
mod sandbox;
mod snapshot;
mod strategy;

pub(crate) use clock::{Clock, Nanos};
pub use context::PickContext;
pub(crate) use context::{PickRequest, Preference};
pub(crate) use fleet::Fleet;
pub(crate) use gauges::Gauges;
pub use health::Health;
pub(crate) use latency::{Class, DEFAULT_LATENESS, Histogram, LEAST_LATENESS};
pub(crate) use lease::LeasedEndpoint;
pub use lease::{Lease, Outcome};
pub(crate) use monitor::{Actions, NodeReport};
pub use monitor::{FadeIn, NodeState, Symptom, Zones};
pub(crate) use node::{Node, ProbeResult};
pub use options::PickOptions;
pub(crate) use policy::Policy;
pub use sandbox::Sandbox;
pub use strategy::{
    HashRing, LeastLatency, LeastLoaded, LoadSignal, Picker, Ring, RoundRobin, Strategy,
};

/// The hash by which a key is placed. Permanent.
#[inline]
pub(crate) fn hash_key(key: &[u8]) -> u64 {
    xxhash_rust::xxh64::xxh64(key, 0)
}
