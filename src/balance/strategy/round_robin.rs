use super::weights::Weights;
use super::{Picker, Strategy};
use crate::balance::context::PickContext;
use crate::endpoint::Endpoint;

/// Takes the nodes in turn, from a random start. A node gets as many turns as its weight,
/// spread over the round. The default strategy.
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
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
        match Weights::if_uneven(nodes) {
            Some(weights) => Box::new(Weighted { stride: stride(weights.total()), weights }),
            None => Box::new(Self),
        }
    }
}

impl Picker for RoundRobin {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let count = context.node_count() as u64;
        // Other threads may take every eligible turn.
        take_turns(context, |turn| (turn % count) as usize).or_else(|| context.any_eligible())
    }
}

/// Steps along the line of weights, and visits each place once in a round.
struct Weighted {
    weights: Weights,
    stride: u64,
}

impl Picker for Weighted {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let Self { weights, stride } = self;
        take_turns(context, |turn| weights.node_at(turn % weights.total() * stride))
            .or_else(|| weights.draw(context))
    }
}

/// A skipped node uses up its turn, so its share spreads evenly and not onto its neighbour.
#[inline]
fn take_turns(context: &mut PickContext<'_>, node_for: impl Fn(u64) -> usize) -> Option<usize> {
    for _ in 0..context.node_count() {
        let node = node_for(context.next_turn());
        if context.is_eligible(node) {
            return Some(node);
        }
        // With one draw, a newcomer that is skipped would take those after it along.
        context.redraw_fade_in();
    }
    None
}

/// Steps by the golden ratio spread most evenly. One with no factor in common with `total` reaches
/// every place.
fn stride(total: u64) -> u64 {
    fn common_factor(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { common_factor(b, a % b) }
    }
    let golden = (total as f64 * (2.0 - std::f64::consts::GOLDEN_RATIO)).round() as u64;
    (golden..total).find(|&stride| common_factor(total, stride) == 1).unwrap_or(1)
}
