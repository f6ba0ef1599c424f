//! The ring for caches. The `simulate` example measures it on whole fleets.

use std::collections::HashSet;

use alternator_lb::{Balancer, NodeState, Outcome, Ring, Sandbox, Symptom};

use crate::support::{
    MILLISECOND, SECOND, Traffic, hold, index_of, key, node, nodes, owners, placement, serve_once,
    share,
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

/// The share of its keys that node 0 gets.
fn kept(sandbox: &Sandbox) -> f64 {
    let [now, before] = [placement(sandbox, 6_000), owners(&nodes(0..6), 6_000)]
        .map(|picks| share(&picks, |pick| pick == 0));
    now / before
}

/// Node 0 is in rotation, and has given up some of its keys but not most.
#[track_caller]
fn assert_relieved(sandbox: &Sandbox) {
    assert_eq!(sandbox.state(&node(0)), Some(NodeState::Healthy));
    let kept = kept(sandbox);
    assert!((0.3..0.8).contains(&kept), "it has kept {kept} of its keys");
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
fn silence_that_began_while_the_client_was_idle_moves_keys_and_does_not_eject() {
    for (milliseconds, outcome) in [(400, Outcome::Success), (3_000, Outcome::Failure)] {
        let mut sandbox = warm_fleet();
        sandbox.advance(10 * SECOND);
        assert_eq!(wait_for(&mut sandbox, 16, milliseconds, outcome), NodeState::Healthy);
        assert_relieved(&sandbox);
    }
}

#[test]
fn a_node_that_never_answers_a_quiet_client_is_ejected_in_the_end() {
    let mut sandbox = warm_fleet();
    let is_ejected = |_: &usize| {
        sandbox.advance(10 * SECOND);
        wait_for(&mut sandbox, 16, 3_000, Outcome::Failure);
        sandbox.state(&node(0)).unwrap().symptom().is_some()
    };
    assert_eq!((1..10).find(is_ejected), Some(5));

    // Its trouble was not load, so it gets its keys back once it has passed its trial.
    sandbox.advance(10 * SECOND);
    for _ in 0..4 {
        serve_once(&mut sandbox, &[node(0)]);
    }
    assert!(kept(&sandbox) > 0.5);
}

#[test]
fn a_deep_cut_is_eased_once_when_the_node_answers_quickly_again() {
    let mut sandbox = warm_fleet();
    let kept_after_a_cut = |timeouts| {
        for _ in 0..timeouts {
            sandbox.advance(10 * SECOND);
            wait_for(&mut sandbox, 16, 3_000, Outcome::Failure);
        }
        assert!(kept(&sandbox) < 0.3, "{}", kept(&sandbox));
        for _ in 0..4 {
            serve_once(&mut sandbox, &nodes(0..6));
        }
        kept(&sandbox)
    };
    let [first, second] = [3, 1].map(kept_after_a_cut);
    assert!((0.4..0.5).contains(&first) && second < 0.3, "{first}, then {second}");
}

#[test]
fn prompt_errors_eject_a_node_however_long_the_client_was_idle() {
    let mut sandbox = warm_fleet();
    sandbox.advance(10 * SECOND);
    wait_for(&mut sandbox, 8, 1, Outcome::Failure);
    assert_eq!(sandbox.state(&node(0)), Some(NodeState::Ejected(Symptom::Failing)));
}

#[test]
fn a_batch_that_is_partly_answered_as_the_rest_times_out_moves_keys() {
    let mut sandbox = warm_fleet();
    let mut batch = hold(&sandbox, &node(0), 16);
    for pause in [2_980, 20] {
        batch.remove(0).finish(Outcome::Success);
        sandbox.advance(pause * MILLISECOND);
    }
    batch.into_iter().for_each(|lease| lease.finish(Outcome::Failure));
    sandbox.advance(20 * MILLISECOND);
    assert_relieved(&sandbox);
}

#[test]
fn a_queue_that_every_node_once_had_is_not_taken_for_the_time_of_a_miss() {
    let mut sandbox = warm_fleet();
    sandbox.advance(10 * SECOND);
    let burst: Vec<_> = (0..16)
        .map(|_| nodes(0..6).iter().flat_map(|it| hold(&sandbox, it, 1)).collect::<Vec<_>>())
        .collect();
    sandbox.advance(2 * SECOND);
    for answers in burst {
        answers.into_iter().for_each(|lease| lease.finish(Outcome::Success));
        sandbox.advance(5 * MILLISECOND);
    }
    for _ in 0..20 {
        serve_once(&mut sandbox, &nodes(0..6));
    }
    wait_for(&mut sandbox, 16, 900, Outcome::Success);
    sandbox.advance(SECOND);
    assert_relieved(&sandbox);
}

#[test]
fn it_takes_no_balance_factor() {
    let ring = Ring::cache_aware().balance_factor(1.25);
    let error = Balancer::builder(nodes(0..2)).strategy(ring).sandbox(1).unwrap_err();
    assert!(error.to_string().contains("`balance_factor`"), "{error}");
}
