use super::{Picker, Strategy};
use crate::balance::context::PickContext;
use crate::endpoint::Endpoint;

/// Random draws before a search for an eligible node turns into a scan.
const DRAWS: usize = 32;

/// Draws two nodes at random, and takes the one with fewer requests in flight.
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
    fn build(&self, _nodes: &[Endpoint]) -> Box<dyn Picker> {
        Box::new(Self)
    }
}

impl Picker for LeastLoaded {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let first = draw(context, None).or_else(|| {
            let start = context.random_node();
            context.first_eligible_from(start)
        })?;
        let second = draw(context, Some(first));
        second
            .filter(|&second| context.load(second) < context.load(first))
            .or(Some(first))
    }
}

fn draw(context: &mut PickContext<'_>, except: Option<usize>) -> Option<usize> {
    (0..DRAWS).find_map(|_| {
        let node = context.random_node();
        (Some(node) != except && context.is_eligible(node)).then_some(node)
    })
}
