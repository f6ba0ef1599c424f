//! Working out a ring's points.

use crate::balance::hash_key;
use crate::endpoint::Endpoint;

/// Every point's hash, ascending, and the index of its node.
pub(super) struct Points {
    pub(super) hashes: Vec<u64>,
    pub(super) owners: Vec<u32>,
}

impl Points {
    /// `per_node` is for each unit of weight.
    pub(super) fn of(nodes: &[Endpoint], per_node: u32) -> Self {
        // The sort is stable, so ties go by id and the order of the list never matters.
        let mut by_id: Vec<_> = (0..).zip(nodes).collect();
        by_id.sort_by_key(|(_, node)| node.sort_key());

        let count = |node: &Endpoint| (per_node * node.valid_weight()) as usize;
        let most = nodes.iter().map(count).max().unwrap_or(0);
        let suffixes: Vec<_> = (0..most).map(|point| format!("-{point}")).collect();
        let mut hashes = Vec::with_capacity(nodes.iter().map(count).sum());
        let mut names = String::new();
        for (_, node) in &by_id {
            // All are written before any is hashed: reading bytes just written stalls the processor.
            names.clear();
            let suffixes = &suffixes[..count(node)];
            suffixes.iter().for_each(|suffix| names.extend([node.id(), suffix]));
            let mut rest = names.as_bytes();
            for suffix in suffixes {
                let name;
                (name, rest) = rest.split_at(node.id().len() + suffix.len());
                hashes.push(hash_key(name));
            }
        }
        let owners =
            by_id.iter().flat_map(|&(owner, node)| std::iter::repeat_n(owner, count(node)));
        Self::sorted(&hashes, owners)
    }

    /// Hashes are spread evenly, so a counting sort puts each within a step or two of its place.
    fn sorted(unsorted: &[u64], their_owners: impl Iterator<Item = u32>) -> Self {
        let count = unsorted.len();
        let slot = |hash: u64| ((u128::from(hash) * count as u128) >> 64) as usize;
        let mut next = vec![0u32; count + 1];
        unsorted.iter().for_each(|&hash| next[slot(hash) + 1] += 1);
        (1..count).for_each(|slot| next[slot] += next[slot - 1]);

        let (mut hashes, mut owners) = (vec![0; count], vec![0; count]);
        for (&hash, owner) in unsorted.iter().zip(their_owners) {
            let at = &mut next[slot(hash)];
            (hashes[*at as usize], owners[*at as usize]) = (hash, owner);
            *at += 1;
        }
        for mut at in 1..count {
            while at > 0 && hashes[at - 1] > hashes[at] {
                hashes.swap(at - 1, at);
                owners.swap(at - 1, at);
                at -= 1;
            }
        }
        Self { hashes, owners }
    }
}
