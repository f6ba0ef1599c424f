use super::{Picker, Strategy};
use crate::balance::context::PickContext;
use crate::endpoint::Endpoint;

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
        let first = context.any_eligible()?;
        let second = context.draw_eligible(Some(first));
        second.filter(|&second| context.load(second) < context.load(first)).or(Some(first))
    }
}
