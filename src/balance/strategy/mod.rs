//! The ways of choosing among eligible nodes.

mod bound;
mod cache_aware;
mod hash_ring;
mod least_latency;
mod least_loaded;
mod picker;
mod points;
mod ring;
mod round_robin;
mod weights;

pub use bound::LoadSignal;
pub use hash_ring::HashRing;
pub use least_latency::LeastLatency;
pub use least_loaded::LeastLoaded;
pub use picker::{Picker, Strategy};
pub use ring::Ring;
pub use round_robin::RoundRobin;
