use super::{Picker, Strategy};
use crate::balance::clock::{MILLISECOND, Nanos};
use crate::balance::context::PickContext;
use crate::balance::node::Gate;
use crate::endpoint::Endpoint;

/// How many nodes a pick compares. More would cost time, and send many clients to the same node.
const CANDIDATES: usize = 16;
/// The part of a round trip that is added to a node's cost. It is small, since requests on their
/// way already count as load, and clients that all preferred a near node would crowd it.
const DISTANCE_SHARE: f64 = 0.1;

/// Takes the node that should answer soonest, out of up to 16. It gives the shortest tail latency
/// where nodes differ in speed, or pause.
///
/// A node's cost is its requests in flight plus one, times its recent service time, over its
/// weight. A node that goes silent is avoided within milliseconds. Shares are not kept even: under
/// light load, the quickest and nearest nodes take nearly everything.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LeastLatency;

impl LeastLatency {
    /// The strategy has no settings.
    pub fn new() -> Self {
        Self
    }
}

impl Strategy for LeastLatency {
    fn build(&self, _nodes: &[Endpoint]) -> Box<dyn Picker> {
        Box::new(Self)
    }
}

impl Picker for LeastLatency {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let start = context.any_eligible()?;
        if context.lacks_working_node() {
            return Some(start);
        }
        let usual = context.usual_service().unwrap_or(MILLISECOND);
        let candidates = context.eligible_from(start).take(CANDIDATES);
        let costs = candidates.map(|node| (node, cost(context, node, usual)));
        costs.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(node, _)| node)
    }
}

/// In nanoseconds.
fn cost(context: &PickContext<'_>, index: usize, usual: Nanos) -> f64 {
    let member = context.member(index);
    let node = &member.node;
    // A node that was slow would never win the trial that shows its recovery.
    if matches!(node.gate(), Gate::OneRead | Gate::OneRequest) {
        return 0.0;
    }
    let requests = (context.load(index) + 1.0) / f64::from(member.weight);
    let distance = node.round_trip().unwrap_or(0) as f64;
    requests * node.service_time.get() * usual as f64 + DISTANCE_SHARE * distance
}
