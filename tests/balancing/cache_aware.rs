//! The ring for caches. The `simulate` example measures it on whole fleets.

use std::collections::HashSet;

use alternator_lb::{Balancer, Outcome, Ring, Sandbox};

use crate::support::{MILLISECOND, hold, index_of, key, node, nodes, owners, placement};

fn fleet_of(count: usize, seed: u64) -> Sandbox {
    Balancer::builder(nodes(0..count)).strategy(Ring::cache_aware()).sandbox(seed).unwrap()
}

/// Sends ten requests a millisecond, and returns the nodes that key 0 went to in the second half.
fn holders_of_hot_key(sandbox: &mut Sandbox, share: f64, seed: u64) -> HashSet<usize> {
    let (mut rng, mut holders) = (fastrand::Rng::with_seed(seed), HashSet::new());
    for number in 0..40_000 {
        let is_hot = rng.f64() < share;
        let lease = sandbox.pick(key(if is_hot { 0 } else { rng.usize(1..) })).unwrap();
        holders.extend((is_hot && number >= 20_000).then(|| index_of(&lease)));
        lease.finish(Outcome::Success);
        sandbox.advance(MILLISECOND / 10);
    }
    holders
}

#[test]
fn keys_stay_on_their_owners_however_many_requests_are_in_flight() {
    let sandbox = fleet_of(6, 1);
    let _burst = hold(&sandbox, &node(0), 100);
    assert_eq!(placement(&sandbox, 1_000), owners(&nodes(0..6), 1_000));
}

#[test]
fn a_hot_key_goes_to_as_few_nodes_as_its_share_needs_and_clients_agree_on_them() {
    for (share, count) in [(0.002, 1..=1), (0.03, 4..=7), (0.25, 13..=16)] {
        let [ours, theirs] =
            [1, 2].map(|seed| holders_of_hot_key(&mut fleet_of(20, seed), share, seed));
        assert!(count.contains(&ours.len()), "{share}: {ours:?}");
        assert!(ours.symmetric_difference(&theirs).count() <= 1, "{ours:?} and {theirs:?}");
    }
}

#[test]
fn a_key_that_has_cooled_returns_to_its_owner() {
    let mut sandbox = fleet_of(20, 1);
    holders_of_hot_key(&mut sandbox, 0.25, 1);
    holders_of_hot_key(&mut sandbox, 0.0, 2);
    assert_eq!(
        holders_of_hot_key(&mut sandbox, 0.001, 3),
        owners(&nodes(0..20), 1).into_iter().collect()
    );
}

#[test]
fn it_takes_no_balance_factor() {
    let ring = Ring::cache_aware().balance_factor(1.25);
    let error = Balancer::builder(nodes(0..2)).strategy(ring).sandbox(1).unwrap_err();
    assert!(error.to_string().contains("`balance_factor`"), "{error}");
}
