//! Addresses of nodes, and the labels that discovery puts on them.

mod list;
mod node;
mod parse;
mod validation;

pub use node::Endpoint;
#[cfg(feature = "srv")]
pub(crate) use node::MAX_WEIGHT;
pub(crate) use node::{Rank, Scheme};
pub use parse::InvalidEndpoint;
pub(crate) use validation::{validate_each, validate_fixed};
