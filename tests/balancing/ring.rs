//! Properties of the ring, on seeded random fleets.

use alternator_lb::{Balancer, Endpoint, Ring};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use xxhash_rust::xxh64::xxh64;

use crate::support::{hold, index_of, key, node, nodes, owners, placement};

const KEYS: usize = 300;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Indices of distinct nodes, in any order.
fn fleets(at_least: usize) -> impl Strategy<Value = Vec<usize>> {
    prop::collection::btree_set(0..5_000usize, at_least..30).prop_map(Vec::from_iter).prop_shuffle()
}

fn endpoints(fleet: &[usize]) -> Vec<Endpoint> {
    fleet.iter().copied().map(node).collect()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn it_agrees_with_a_plain_binary_search(
        fleet in fleets(1),
        points_per_node in 1..150u32,
        mut keys in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..40), 100),
    ) {
        let mut points = Vec::new();
        for &index in &fleet {
            for point in 0..points_per_node {
                let name = format!("{}-{point}", node(index).id()).into_bytes();
                points.push((xxh64(&name, 0), index));
                // Such a key falls exactly on a point.
                keys.push(name);
            }
        }
        points.sort_unstable();
        let ring = Ring::new().virtual_nodes(points_per_node);
        let sandbox = Balancer::builder(endpoints(&fleet)).strategy(ring).sandbox(0).unwrap();
        for key in keys {
            let hash = xxh64(&key, 0);
            let found = points.partition_point(|&(point, _)| point < hash);
            prop_assert_eq!(index_of(&sandbox.pick(&key).unwrap()), points[found % points.len()].1);
        }
    }

    #[test]
    fn the_order_of_the_list_and_repeats_do_not_matter(fleet in fleets(1)) {
        let mut sorted = fleet.clone();
        sorted.sort_unstable();
        let expected = owners(&endpoints(&sorted), KEYS);
        prop_assert_eq!(&owners(&endpoints(&fleet.repeat(2)), KEYS), &expected);
        // A balancer sorts its list, but a layout takes it as it comes.
        let layout = Ring::new().layout(&endpoints(&fleet));
        for (number, owner) in expected.into_iter().enumerate() {
            prop_assert_eq!(fleet[layout.owner(key(number)).unwrap()], owner);
        }
    }

    #[test]
    fn only_the_keys_of_a_node_that_comes_or_goes_move(fleet in fleets(2)) {
        let with = owners(&endpoints(&fleet), KEYS);
        let without = owners(&endpoints(&fleet[1..]), KEYS);
        for (with, without) in with.into_iter().zip(without) {
            prop_assert_eq!(with == without, with != fleet[0]);
        }
    }

    #[test]
    fn an_ejected_node_is_stepped_over_as_if_it_had_left(fleet in fleets(2)) {
        let sandbox = Balancer::builder(endpoints(&fleet)).strategy(Ring::new()).sandbox(0).unwrap();
        sandbox.eject(&node(fleet[0]));
        prop_assert_eq!(placement(&sandbox, KEYS), owners(&endpoints(&fleet[1..]), KEYS));
    }

    #[test]
    fn no_node_above_the_bound_gets_a_request(
        count in 1..20usize,
        factor in 1.0..3.0f64,
        steps in prop::collection::vec((0..4usize, prop::bool::weighted(0.3)), 300),
    ) {
        let ring = Ring::new().balance_factor(factor);
        let sandbox = Balancer::builder(nodes(0..count)).strategy(ring).sandbox(0).unwrap();
        let mut open = Vec::new();
        for (number, end_one) in steps {
            let lease = sandbox.pick(key(number)).unwrap();
            let load = open.iter().filter(|other| index_of(other) == index_of(&lease)).count();
            prop_assert!(load as f64 <= (1 + open.len()) as f64 / count as f64 * factor);
            open.push(lease);
            if end_one {
                drop(open.swap_remove(number % open.len()));
            }
        }
    }
}

#[test]
fn a_ring_without_a_bound_ignores_load() {
    let fleet = nodes(0..5);
    let builder = Balancer::builder(fleet.clone()).strategy(Ring::new());
    let sandbox = builder.sandbox(0).unwrap();
    let _busy = hold(&sandbox, &fleet[0], 1_000);
    assert_eq!(placement(&sandbox, KEYS), owners(&fleet, KEYS));
}

#[test]
fn an_empty_layout_has_no_owner() {
    assert_eq!(Ring::new().layout(&[]).owner("key"), None);
}
