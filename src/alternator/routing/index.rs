//! The members, arranged for routing. One is built for each change of membership.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::tokens::Address;
use super::{Placement, official};
use crate::alternator::wire::PartitionKey;
use crate::balance::{HashRing, hash_key};
use crate::endpoint::Endpoint;

/// Permanent, like everything that places a key.
const POINTS_PER_NODE: u32 = 100;

/// The index of the latest members.
pub(crate) struct SharedIndex {
    placement: Option<Placement>,
    token_aware: bool,
    latest: ArcSwapOption<(Arc<[Endpoint]>, RoutingIndex)>,
}

impl SharedIndex {
    pub(super) fn new(placement: Option<Placement>, token_aware: bool) -> Self {
        Self { placement, token_aware, latest: ArcSwapOption::empty() }
    }

    pub(crate) fn update(&self, members: &Arc<[Endpoint]>) {
        let index = RoutingIndex::new(members, self.placement, self.token_aware);
        self.latest.store(Some(Arc::new((Arc::clone(members), index))));
    }

    pub(super) fn with_latest<T>(&self, read: impl FnOnce(&RoutingIndex) -> T) -> Option<T> {
        self.latest.load().as_deref().map(|(_, index)| read(index))
    }

    /// A pick that races with a change of members may have the previous list. It gets an index
    /// built for it, so that it never reads one list's positions as another's.
    pub(super) fn with<T>(
        &self,
        members: &Arc<[Endpoint]>,
        read: impl FnOnce(&RoutingIndex) -> T,
    ) -> T {
        match self.latest.load().as_deref() {
            Some((indexed, index)) if Arc::ptr_eq(indexed, members) => read(index),
            _ => read(&RoutingIndex::new(members, self.placement, self.token_aware)),
        }
    }
}

/// Nodes are indices into the list that it was built from.
pub(super) struct RoutingIndex {
    /// The nodes of the home datacenter, which key affinity spans, in ascending order of id.
    home: Vec<usize>,
    /// The same nodes, in the order in which the placement sorts them.
    sorted: Vec<usize>,
    /// Over `home`. Absent unless the ring placement is in use.
    ring: Option<HashRing>,
    /// In ascending order. Empty unless token routing is in use.
    addresses: Vec<(Address, usize)>,
}

/// A key's hash under one placement.
#[derive(Clone, Copy)]
pub(super) enum KeyHash {
    Ring(u64),
    Official(i64),
}

impl KeyHash {
    pub(super) fn new(key: &PartitionKey<'_>, placement: Placement) -> Self {
        match placement {
            Placement::Ring => Self::Ring(key.hash_with(hash_key)),
            Placement::Official | Placement::Python => Self::Official(official::hash(key)),
        }
    }
}

impl RoutingIndex {
    /// `members` are in ascending order of id.
    pub(super) fn new(
        members: &[Endpoint],
        placement: Option<Placement>,
        token_aware: bool,
    ) -> Self {
        let at_home = members.iter().enumerate().filter(|(_, member)| member.rank().home);
        let (home, endpoints): (Vec<_>, Vec<_>) =
            at_home.map(|(node, member)| (node, member.clone())).unzip();
        let ring = (placement == Some(Placement::Ring))
            .then(|| HashRing::new(&endpoints, POINTS_PER_NODE));
        let mut sorted = home.clone();
        if placement == Some(Placement::Python) {
            // The id is the address as the server listed it, whatever it has been translated to.
            let listed = |node: usize| members[node].id().parse::<Endpoint>().ok();
            sorted.sort_by_cached_key(|&node| listed(node).map(|node| node.host().to_owned()));
        }
        let mut addresses = Vec::new();
        for (node, member) in members.iter().enumerate().filter(|_| token_aware) {
            addresses.extend(
                Address::aliases(member).into_iter().flatten().map(|address| (address, node)),
            );
        }
        addresses.sort_unstable();
        Self { home, sorted, ring, addresses }
    }

    pub(super) fn is_home(&self, node: usize) -> bool {
        self.home.binary_search(&node).is_ok()
    }

    /// A home node's place in the placement's order.
    pub(super) fn position(&self, node: usize) -> Option<usize> {
        self.sorted.iter().position(|&other| other == node)
    }

    pub(super) fn node_at(&self, address: Address) -> Option<usize> {
        let found = self.addresses.binary_search_by_key(&address, |&(address, _)| address);
        found.ok().map(|at| self.addresses[at].1)
    }

    /// The first node in a key's own order that is `usable`.
    pub(super) fn coordinator(
        &self,
        hash: KeyHash,
        usable: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        // With no usable node, the walk would visit every point of the ring to find that out.
        self.home.iter().find(|&&node| usable(node))?;
        let accept = |position: usize| Some(self.sorted[position]).filter(|&node| usable(node));
        match hash {
            KeyHash::Ring(hash) => self.ring.as_ref()?.walk(hash).find_map(accept),
            KeyHash::Official(hash) => {
                official::order(hash, self.home.len() as u32).find_map(accept)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::alternator::fixtures::Vectors;
    use crate::alternator::wire::KeyType;

    fn index(nodes: u8) -> (RoutingIndex, Vec<Endpoint>) {
        let members: Vec<_> =
            (1..=nodes).map(|last| format!("127.0.0.{last}").parse().unwrap()).collect();
        (RoutingIndex::new(&members, Some(Placement::Ring), false), members)
    }

    fn hashes() -> impl Iterator<Item = (String, KeyHash)> {
        (0..2000).map(|n| format!("user-{n}")).map(|text| {
            let key =
                PartitionKey { kind: KeyType::String, payload: text.clone().into_bytes().into() };
            (text, KeyHash::new(&key, Placement::Ring))
        })
    }

    #[test]
    fn the_ring_placement_is_the_documented_bytes_on_the_public_ring() {
        let (index, members) = index(5);
        let ring = HashRing::new(&members, 100);
        for (text, hash) in hashes() {
            assert_eq!(index.coordinator(hash, |_| true), ring.owner(format!("\x01{text}")));
        }
    }

    #[test]
    fn a_node_that_joins_or_fails_moves_only_its_own_keys() {
        let ((four, _), (five, _)) = (index(4), index(5));
        let mut moved = 0;
        for (_, hash) in hashes() {
            let (before, after) =
                (four.coordinator(hash, |_| true), five.coordinator(hash, |_| true));
            assert!(after == before || after == Some(4));
            assert_eq!(five.coordinator(hash, |node| node != 4), before);
            moved += usize::from(after != before);
        }
        assert!((300..500).contains(&moved), "{moved}");
    }

    /// The expected nodes are from `alternator-client` 2.0.2 for Python: first and second choice.
    #[test]
    fn the_python_placement_is_the_python_clients() {
        let first = [6, 4, 10, 3, 4, 6, 2, 10, 4, 12, 4, 11, 8, 5, 1, 3, 5, 4, 7, 2, 3, 11, 6, 9];
        let second =
            [2, 11, 3, 7, 1, 1, 11, 7, 5, 1, 8, 9, 5, 11, 5, 11, 3, 6, 11, 6, 12, 9, 12, 6];
        let mut members: Vec<Endpoint> =
            (1..=12).map(|last| format!("http://10.0.0.{last}:8000").parse().unwrap()).collect();
        members.sort_by(|a, b| a.id().cmp(b.id()));
        let index = RoutingIndex::new(&members, Some(Placement::Python), false);
        for (n, expected) in first.into_iter().zip(second).enumerate() {
            let payload = format!("user-{n}").into_bytes().into();
            let key = PartitionKey { kind: KeyType::String, payload };
            let hash = KeyHash::new(&key, Placement::Python);
            let first = index.coordinator(hash, |_| true).unwrap();
            let second = index.coordinator(hash, |node| node != first).unwrap();
            assert_eq!(members[first].host(), format!("10.0.0.{}", expected.0));
            assert_eq!(members[second].host(), format!("10.0.0.{}", expected.1));
        }
    }

    #[test]
    fn the_official_placement_fails_over_in_the_vectors_order() {
        let Vectors { nodes, keys } = Vectors::load();
        let mut members: Vec<Endpoint> = nodes.iter().map(|url| url.parse().unwrap()).collect();
        members.sort_by(|a, b| a.id().cmp(b.id()));
        let index = RoutingIndex::new(&members, Some(Placement::Official), false);
        for row in keys {
            let (hash, mut tried) =
                (KeyHash::new(&row.partition_key(), Placement::Official), Vec::new());
            for expected in row.official_order {
                let node = index.coordinator(hash, |node| !tried.contains(&node)).unwrap();
                assert_eq!(members[node].id(), nodes[expected]);
                tried.push(node);
            }
        }
    }
}
