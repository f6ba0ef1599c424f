//! The ring for caches. The `simulate` example measures it on whole fleets.

use std::collections::HashSet;

use alternator_lb::{Balancer, NodeState, Outcome, Ring, Sandbox, Symptom};

use crate::support::{
    MILLISECOND, SECOND, Traffic, hold, index_of, key, node, nodes, owners, placement, share,
};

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

fn warm_fleet() -> Sandbox {
    let mut traffic = Traffic::new(Balancer::builder(nodes(0..6)).strategy(Ring::cache_aware()), 1);
    traffic.run(5 * SECOND);
    traffic.sandbox
}

/// Node 0 ends `count` requests after `milliseconds`. Returns its state just before that.
fn wait_for(sandbox: &mut Sandbox, count: usize, milliseconds: u32, outcome: Outcome) -> NodeState {
    let leases = hold(sandbox, &node(0), count);
    sandbox.advance(milliseconds * MILLISECOND);
    let state = sandbox.state(&node(0)).unwrap();
    leases.into_iter().for_each(|lease| lease.finish(outcome));
    sandbox.advance(20 * MILLISECOND);
    state
}

/// Node 0 is in rotation, and has given up some of its keys but not most.
#[track_caller]
fn assert_relieved(sandbox: &Sandbox) {
    assert_eq!(sandbox.state(&node(0)), Some(NodeState::Healthy));
    let [now, before] = [placement(sandbox, 6_000), owners(&nodes(0..6), 6_000)]
        .map(|picks| share(&picks, |pick| pick == 0));
    assert!((0.3..0.8).contains(&(now / before)), "it has {now} of the keys, and had {before}");
}

#[test]
fn a_node_whose_queue_was_taken_for_a_hang_returns_with_fewer_keys_and_stays() {
    for milliseconds in [800, 1_500, 2_500] {
        let mut sandbox = warm_fleet();
        let state = wait_for(&mut sandbox, 16, milliseconds, Outcome::Success);
        assert_eq!(state.symptom(), Some(Symptom::Hung));
        let state = wait_for(&mut sandbox, 6, milliseconds + 400, Outcome::Success);
        assert_eq!(state, NodeState::Healthy, "{milliseconds} ms");
        assert_relieved(&sandbox);
    }
}

#[test]
fn a_queue_that_grows_is_never_taken_for_a_hang() {
    let mut sandbox = warm_fleet();
    for (count, milliseconds) in [(2, 80), (6, 150), (6, 400), (6, 900)] {
        let state = wait_for(&mut sandbox, count, milliseconds, Outcome::Success);
        assert_eq!(state, NodeState::Healthy, "{milliseconds} ms");
    }
}

#[test]
fn timeouts_at_a_saturated_node_move_keys_and_other_failures_eject() {
    let mut saturated = warm_fleet();
    wait_for(&mut saturated, 16, 900, Outcome::Success);
    wait_for(&mut saturated, 8, 1_000, Outcome::Failure);
    assert_relieved(&saturated);

    // The first has given no answer since, and the second has had one slow answer but no queue.
    let mut slow_once = warm_fleet();
    wait_for(&mut slow_once, 1, 900, Outcome::Success);
    for mut sandbox in [saturated, slow_once] {
        sandbox.advance(20 * MILLISECOND);
        wait_for(&mut sandbox, 8, 1, Outcome::Failure);
        assert_eq!(sandbox.state(&node(0)), Some(NodeState::Ejected(Symptom::Failing)));
    }
}

#[test]
fn it_takes_no_balance_factor() {
    let ring = Ring::cache_aware().balance_factor(1.25);
    let error = Balancer::builder(nodes(0..2)).strategy(ring).sandbox(1).unwrap_err();
    assert!(error.to_string().contains("`balance_factor`"), "{error}");
}
