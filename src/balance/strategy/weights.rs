//! Choosing nodes in proportion to their weights.

use crate::balance::context::{DRAWS, PickContext};
use crate::endpoint::Endpoint;

/// The nodes laid end to end on a line, each as long as its weight.
pub(super) struct Weights {
    /// Where each node ends.
    ends: Box<[u64]>,
}

impl Weights {
    pub(super) fn of(nodes: &[Endpoint]) -> Self {
        let mut end = 0;
        let extend = |node: &Endpoint| {
            end += u64::from(node.valid_weight());
            end
        };
        Self { ends: nodes.iter().map(extend).collect() }
    }

    /// `None` if all weights are alike.
    pub(super) fn if_uneven(nodes: &[Endpoint]) -> Option<Self> {
        let differ = nodes.windows(2).any(|pair| pair[0].weight() != pair[1].weight());
        differ.then(|| Self::of(nodes))
    }

    pub(super) fn total(&self) -> u64 {
        self.ends.last().copied().unwrap_or(1)
    }

    pub(super) fn start_of(&self, node: usize) -> u64 {
        node.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    /// The line wraps.
    pub(super) fn node_at(&self, position: u64) -> usize {
        let position = position % self.total();
        self.ends.partition_point(|&end| end <= position)
    }

    /// An eligible node, with chances in proportion to the weights.
    pub(super) fn draw(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let drawn = (0..DRAWS).find_map(|_| {
            let node = self.node_at(context.random());
            context.is_eligible(node).then_some(node)
        });
        drawn.or_else(|| self.draw_by_scan(context))
    }

    /// For when most of the weight is ineligible.
    #[cold]
    fn draw_by_scan(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let (mut seen, mut chosen) = (0, None);
        for node in 0..self.ends.len() {
            if context.is_eligible(node) {
                let weight = self.ends[node] - self.start_of(node);
                seen += weight;
                chosen = if context.random() % seen < weight { Some(node) } else { chosen };
            }
        }
        chosen
    }
}
