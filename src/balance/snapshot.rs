//! The members and their picker, published together.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::context::{Demand, PickContext, Standard};
use super::gauges::Gauges;
use super::lease::Lease;
use super::node::Node;
use super::strategy::Picker;
use crate::endpoint::{Endpoint, Rank};

/// Makes what a [`Preference`](super::Preference) needs to know of the members, once per change.
/// They come sorted by id, in the order of a [`PickContext`]'s indices.
pub(crate) type Indexer = Arc<dyn Fn(&[Endpoint]) -> Box<dyn Any + Send + Sync> + Send + Sync>;

/// A node's place in one snapshot. Small, so that a large fleet's seats stay in cache.
#[derive(Clone)]
pub(super) struct Seat {
    pub(super) node: Arc<Node>,
    pub(super) rank: Rank,
    pub(super) is_local: bool,
}

pub(super) struct Snapshot {
    pub(super) members: Arc<[Endpoint]>,
    pub(super) seats: Box<[Seat]>,
    pub(super) picker: Box<dyn Picker>,
    pub(super) index: Box<dyn Any + Send + Sync>,
    /// The last tier in the chain of scopes that has a node.
    pub(super) widest_tier: u8,
    pub(super) fades_in: bool,
}

impl Snapshot {
    #[inline]
    pub(super) fn pick(&self, gauges: &Gauges, demand: &Demand<'_>) -> Option<Lease> {
        if self.seats.is_empty() {
            return None;
        }
        let mut context = PickContext::new(&self.seats, gauges, demand, self.fades_in);
        let node = demand
            .preference
            .and_then(|preference| preference.choose(&*self.index, &mut context))
            .or_else(|| self.ask_picker(&mut context, gauges.capacity.get() > 0.0))
            .or_else(|| self.settle_for_less(&mut context, demand))?;
        let mut lease = Lease::new(&self.seats.get(node)?.node, demand);
        if context.hops > 0 {
            lease.hops = context.hops;
            gauges.in_flight.add_hops(context.hops);
        }
        Some(lease)
    }

    /// A picker may ignore eligibility, or lose a race with the monitor; health holds anyway.
    #[inline]
    fn ask_picker(&self, context: &mut PickContext<'_>, expect_a_node: bool) -> Option<usize> {
        // Spares a ring the walk over all of its points.
        if !expect_a_node {
            context.first_eligible_from(0)?;
        }
        let node = self.picker.pick(context)?;
        context.end_walk();
        if context.is_eligible(node) {
            return Some(node);
        }
        context.any_eligible()
    }

    #[cold]
    fn settle_for_less(&self, context: &mut PickContext<'_>, demand: &Demand<'_>) -> Option<usize> {
        let current_tier = context.gauges().tier.load(Relaxed).min(self.widest_tier);
        let healthy = (current_tier..=self.widest_tier).map(|tier| (Standard::Healthy, tier));
        // A node that failed this request once is a better bet than a hung one.
        let last_resorts = match demand {
            Demand { healthy_only: true, .. } => &[][..],
            Demand { tried: [_, ..], .. } => &[Standard::NotHung],
            _ => &[Standard::NotHung, Standard::Listed],
        };
        healthy.chain(last_resorts.iter().map(|&standard| (standard, self.widest_tier))).find_map(
            |(standard, tier)| {
                context.relax(standard, tier);
                self.ask_picker(context, false)
            },
        )
    }
}
