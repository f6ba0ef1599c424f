use super::{Picker, Strategy};
use crate::balance::context::PickContext;
use crate::endpoint::Endpoint;

/// Takes the nodes in turn, from a random start. The default strategy.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RoundRobin;

impl RoundRobin {
    /// The strategy has no settings.
    pub fn new() -> Self {
        Self
    }
}

impl Strategy for RoundRobin {
    fn build(&self, _nodes: &[Endpoint]) -> Box<dyn Picker> {
        Box::new(Self)
    }
}

impl Picker for RoundRobin {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let count = context.node_count();
        // A skipped node uses up its turn, so its share spreads evenly and not onto its neighbour.
        for _ in 0..count {
            let node = (context.next_turn() % count as u64) as usize;
            if context.is_eligible(node) {
                return Some(node);
            }
            // With one draw, a newcomer that is skipped would take those after it along.
            context.redraw_fade_in();
        }
        // Other threads may have taken every eligible turn.
        context.any_eligible()
    }
}
