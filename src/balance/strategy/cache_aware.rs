//! The ring for caches, which moves whole keys and never single requests.
//!
//! A key that is hot by its share of the requests is spread over several nodes. Any other key stays
//! on its owner, unless the monitor has that node offload a share of its keys.

use super::weights::Weights;
use super::{HashRing, Picker};
use crate::balance::context::{PickContext, fraction};
use crate::endpoint::Endpoint;
use crate::environment::mix;

/// The most that one key adds to a node, as a part of the node's fair load. To that comes the
/// key's own share, since every other key has that much less.
const MAX_KEY_LOAD: f64 = 0.1;
/// Draws among a hot key's nodes, before it is placed like any other.
const HOT_DRAWS: usize = 4;

pub(super) struct CacheAwarePicker {
    ring: HashRing,
    weights: Weights,
}

impl CacheAwarePicker {
    pub(super) fn new(ring: HashRing, nodes: &[Endpoint]) -> Self {
        Self { ring, weights: Weights::of(nodes) }
    }

    /// A hot key's nodes are its owner and those that follow it in the list. They depend only on
    /// its share, which looks alike to every client, so all clients use the same few caches.
    fn spread(&self, context: &mut PickContext<'_>, owner: usize, share: f64) -> Option<usize> {
        let length = self.weights.total() as f64 * share / (MAX_KEY_LOAD + share);
        (0..HOT_DRAWS).find_map(|_| {
            let draws = context.random();
            let offset = (fraction(draws) * length) as u64;
            let node = self.weights.node_at(self.weights.start_of(owner) + offset);
            let state = &context.member(node).node;
            let takes_it = (node == owner || state.is_settled())
                && fraction(draws >> 32) >= state.offloaded_share.get();
            (takes_it && context.is_eligible(node)).then_some(node)
        })
    }

    /// The first eligible node that keeps the key, or the first of all if none does.
    #[cold]
    fn walk(&self, context: &mut PickContext<'_>, hash: u64) -> Option<usize> {
        let mut first = None;
        for node in self.ring.walk(hash) {
            let is_eligible = context.is_eligible(node);
            context.pass_over(node);
            if is_eligible && !offloads(context, node, hash) {
                return Some(node);
            }
            context.hops += u32::from(is_eligible);
            first = first.or(is_eligible.then_some(node));
        }
        context.hops = 0;
        first
    }
}

impl Picker for CacheAwarePicker {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let draw = context.random();
        let hash = context.key_hash().unwrap_or(draw);
        let owner = self.ring.owner_at(hash)?;
        if context.key_hash().is_some() {
            let shares = context.gauges().start_key_shares(true);
            shares.count(hash, draw as u32);
            if let Some(node) = shares.share_of(hash).and_then(|it| self.spread(context, owner, it))
            {
                return Some(node);
            }
        }
        if context.is_eligible(owner) && !offloads(context, owner, hash) {
            return Some(owner);
        }
        self.walk(context, hash)
    }
}

/// Drawn from the key and the node, so that as the share grows, each key moves once.
#[inline]
fn offloads(context: &PickContext<'_>, node: usize, hash: u64) -> bool {
    let node = &context.member(node).node;
    let share = node.offloaded_share.get();
    share > 0.0 && fraction(mix(hash ^ node.endpoint().id_hash())) < share
}
