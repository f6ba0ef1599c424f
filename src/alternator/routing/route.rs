//! A request's partitions, and the node that suits them on each attempt.

use std::cmp::Reverse;
use std::sync::Arc;

use super::index::{KeyHash, RoutingIndex, SharedIndex};
use super::tokens::TokenMap;
use crate::balance::{PickContext, Preference, hash_key};
use crate::endpoint::Endpoint;

/// What is known of one partition's place.
pub(super) struct Partition {
    /// Set for a write under key affinity.
    pub(super) hash: Option<KeyHash>,
    pub(super) token: Option<(i64, Arc<TokenMap>)>,
}

pub(crate) struct Route(Partitions);

enum Partitions {
    One(Partition),
    Batch(Vec<Partition>),
}

impl Route {
    /// Tells partitions apart, so that one that is slow or failing is not held against its node.
    pub(crate) fn key(&self) -> Option<u64> {
        let Partitions::One(only) = &self.0 else {
            return None;
        };
        match (only.hash, &only.token) {
            (Some(KeyHash::Ring(hash)), _) => Some(hash),
            (Some(KeyHash::Official(hash)), _) | (None, &Some((hash, _))) => {
                Some(hash.cast_unsigned())
            }
            (None, None) => None,
        }
    }

    pub(super) fn add(route: Option<Self>, partition: Partition) -> Self {
        Self(match route.map(|route| route.0) {
            None => Partitions::One(partition),
            Some(Partitions::One(first)) => Partitions::Batch(vec![first, partition]),
            Some(Partitions::Batch(mut all)) => {
                all.push(partition);
                Partitions::Batch(all)
            }
        })
    }
}

impl Preference for (&Route, &SharedIndex) {
    fn choose(&self, nodes: &Arc<[Endpoint]>, context: &mut PickContext<'_>) -> Option<usize> {
        self.1.with(nodes, |index| self.0.choose(index, context))
    }
}

impl Route {
    fn choose(&self, index: &RoutingIndex, context: &mut PickContext<'_>) -> Option<usize> {
        match &self.0 {
            Partitions::One(only) if only.hash.is_some() => {
                only.coordinator(index, |node| context.is_usable(node))
            }
            Partitions::One(only) => nearest(only.replicas(index).map(|node| (node, 1)), context),
            Partitions::Batch(all) if all.iter().any(|partition| partition.hash.is_some()) => {
                elect_coordinator(all, index, context)
            }
            Partitions::Batch(all) => {
                let mut votes: Vec<_> =
                    all.iter().flat_map(|partition| partition.replicas(index)).collect();
                nearest(tally(&mut votes), context)
            }
        }
    }
}

impl Partition {
    fn replicas(&self, index: &RoutingIndex) -> impl Iterator<Item = usize> + Clone {
        let addresses = self.token.iter().flat_map(|(token, map)| map.replicas(*token));
        addresses.filter_map(|address| index.node_at(address))
    }

    /// The node on which every client agrees: a replica if one is known and usable.
    pub(super) fn coordinator(
        &self,
        index: &RoutingIndex,
        usable: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let replica = self.token.as_ref().and_then(|(token, map)| {
            // A hash of both spreads keys over the replicas, and moves few when one goes.
            let ranked = map.replicas(*token).filter_map(|address| {
                let node =
                    index.node_at(address).filter(|&node| index.is_home(node) && usable(node))?;
                Some((hash_key(&(address.0 ^ token.cast_unsigned()).to_le_bytes()), node))
            });
            ranked.max().map(|(_, node)| node)
        });
        replica.or_else(|| index.coordinator(self.hash?, usable))
    }
}

/// The usable replica in the narrowest scope, then in the caller's zone, then with most votes.
/// Among equals the least loaded is taken, which also keeps the number of connections down.
fn nearest(
    candidates: impl Iterator<Item = (usize, usize)> + Clone,
    context: &mut PickContext<'_>,
) -> Option<usize> {
    let best = |context: &mut PickContext<'_>, by_load: bool| {
        let ranked = candidates.clone().filter_map(|(node, votes)| {
            let tier = context.tier_in_scope(node).filter(|_| context.is_usable(node))?;
            let load = if by_load { context.load(node) } else { 0.0 };
            Some(((tier, !context.is_local(node), Reverse(votes), load, context.random()), node))
        });
        ranked.reduce(|best, other| if other < best { other } else { best }).map(|(_, node)| node)
    };
    // A replica that fails this key at once always looks the least loaded, and is not penalized
    // for one key. Load is then ignored, or every request for the key would go there first.
    best(context, true)
        .filter(|&node| !context.has_failed_on_key(node))
        .or_else(|| best(context, false))
}

/// Each item votes for its own coordinator, and a tie goes to the first in order, as in ScyllaDB's
/// clients. If none of those is usable, the items vote again among the nodes that are.
fn elect_coordinator(
    partitions: &[Partition],
    index: &RoutingIndex,
    context: &PickContext<'_>,
) -> Option<usize> {
    [true, false].into_iter().find_map(|any_node| {
        let stands = |node| any_node || context.is_usable(node);
        let mut votes: Vec<_> = partitions
            .iter()
            .filter_map(|partition| partition.coordinator(index, stands))
            .collect();
        let usable = tally(&mut votes).filter(|&(node, _)| context.is_usable(node));
        usable
            .min_by_key(|&(node, votes)| (Reverse(votes), index.position(node)))
            .map(|(node, _)| node)
    })
}

/// Each node that has a vote, with its count.
fn tally(votes: &mut [usize]) -> impl Iterator<Item = (usize, usize)> + Clone {
    votes.sort_unstable();
    votes.chunk_by(PartialEq::eq).map(|same| (same[0], same.len()))
}
