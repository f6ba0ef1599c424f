//! A node's place in one snapshot.

use std::sync::Arc;

use super::node::Node;
use crate::endpoint::Rank;

/// Small, so that a large fleet's members stay in the processor's cache.
#[derive(Clone)]
pub(super) struct Member {
    pub(super) node: Arc<Node>,
    pub(super) rank: Rank,
    pub(super) is_local: bool,
}
