use super::weights::Weights;
use super::{Picker, Strategy};
use crate::balance::context::PickContext;
use crate::endpoint::Endpoint;

/// Draws two nodes at random, and takes the one with fewer requests in flight. Where weights
/// differ, both the draws and the comparison go by weight.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LeastLoaded;

impl LeastLoaded {
    /// The strategy has no settings.
    pub fn new() -> Self {
        Self
    }
}

impl Strategy for LeastLoaded {
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
        match Weights::if_uneven(nodes) {
            Some(weights) => Box::new(Weighted(weights)),
            None => Box::new(Self),
        }
    }
}

impl Picker for LeastLoaded {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let first = context.any_eligible()?;
        let second = context.draw_eligible(Some(first)).filter(|_| !context.lacks_working_node());
        second.filter(|&second| context.load(second) < context.load(first)).or(Some(first))
    }
}

struct Weighted(Weights);

impl Picker for Weighted {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let first = self.0.draw(context)?;
        // Both draws may fall on one node. Otherwise a heavy node would lose to a light one
        // whenever that is idle.
        let second =
            self.0.draw(context).filter(|_| !context.lacks_working_node()).unwrap_or(first);
        let is_lighter = context.load_per_weight(second) < context.load_per_weight(first);
        Some(if is_lighter { second } else { first })
    }
}
