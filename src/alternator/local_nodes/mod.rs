//! Discovery through Alternator's `/localnodes`.
//!
//! One reply covers one datacenter or rack, so a scope becomes several standing queries. Each
//! runs at its own pace, and the members are the union of their lists.

mod ask;
mod contact;
mod listing;
mod plan;
mod query;
mod scope;
mod source;
mod vote;

pub use scope::Scope;
pub(crate) use source::LocalNodes;
