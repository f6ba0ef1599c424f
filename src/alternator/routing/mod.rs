//! Sending a request to a node that suits its partition: key affinity and token awareness.
//!
//! A request's keys are read from its body ([`Router`]), using what the background `learner` has
//! put in `tables`. They become a `Route`, which on each attempt names a node of the current
//! `index`. All of it is only a preference: without a route, the ordinary picker chooses.

mod affinity;
mod go_random;
mod hot;
mod index;
mod learner;
#[cfg(test)]
mod mock_source;
mod murmur;
mod official;
mod route;
mod router;
mod schema;
mod source;
mod tables;
mod tokens;

pub use affinity::{Affinity, Placement};
pub use hot::HotPartition;
pub(super) use index::SharedIndex;
pub(super) use router::{Router, RoutingSettings};
pub(super) use source::Source;
pub use tokens::TokenRouting;
