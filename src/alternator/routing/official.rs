//! The order in which ScyllaDB's Go and Java clients try nodes for a key.

use super::go_random::GoRandom;
use super::murmur;
use crate::alternator::wire::PartitionKey;

pub(super) fn hash(key: &PartitionKey<'_>) -> i64 {
    key.hash_with(murmur::standard)
}

/// A key's nodes, best first, as positions in the list of nodes sorted by URL.
pub(super) fn order(hash: i64, nodes: u32) -> impl Iterator<Item = usize> {
    let mut random = GoRandom::new(hash);
    let mut remaining = Vec::from_iter(0..nodes as usize);
    (1..=nodes).rev().map(move |left| remaining.swap_remove(random.below(left) as usize))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::alternator::fixtures::Vectors;

    #[test]
    fn every_vector_has_the_official_hash_and_order() {
        let Vectors { nodes, keys } = Vectors::load();
        let mut sorted: Vec<usize> = (0..nodes.len()).collect();
        sorted.sort_by_key(|&node| &nodes[node]);
        for row in keys {
            let hash = hash(&row.partition_key());
            assert_eq!(hash, row.official_hash, "{}", row.key);
            let first: Vec<_> =
                order(hash, nodes.len() as u32).take(4).map(|at| sorted[at]).collect();
            assert_eq!(first, row.official_order, "{}", row.key);
        }
    }

    #[test]
    fn extreme_seeds_give_the_java_clients_order() {
        let sorted = [1, 10, 2, 3, 4, 5, 6, 7, 8, 9];
        for (seed, expected) in [
            (42, [5, 8, 4, 10, 6, 1]),
            (0, [4, 1, 10, 9, 5, 7]),
            (-1, [10, 4, 1, 2, 5, 9]),
            (i64::MAX, [10, 6, 7, 1, 9, 3]),
        ] {
            assert_eq!(order(seed, 10).take(6).map(|at| sorted[at]).collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn the_order_visits_every_node_once() {
        for nodes in [0, 1, 2, 3, 1000] {
            let mut visited: Vec<_> = order(7, nodes).collect();
            visited.sort_unstable();
            assert!(visited.into_iter().eq(0..nodes as usize));
        }
    }
}
