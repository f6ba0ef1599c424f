//! A node's place in one snapshot.

use std::sync::Arc;

use super::gauges::Gauges;
use super::node::Node;
use crate::endpoint::Rank;

/// Small, so that a large fleet's members stay in the processor's cache.
#[derive(Clone)]
pub(super) struct Member {
    pub(super) node: Arc<Node>,
    /// Its weight over the members' mean, so exactly 1 where all are alike.
    pub(super) weight: f32,
    pub(super) rank: Rank,
    pub(super) is_local: bool,
}

impl Member {
    /// As a multiple of the mean. Local nodes serve both kinds of traffic, so theirs is higher.
    #[inline]
    pub(super) fn fair_load(&self, gauges: &Gauges) -> f64 {
        f64::from(self.weight) * if self.is_local { gauges.local_weight.get() } else { 1.0 }
    }
}
