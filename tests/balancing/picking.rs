//! What every strategy has to get right as nodes come, go and fail.

use std::collections::HashSet;

use alternator_lb::{Balancer, LeastLoaded, NodeState, Outcome, Ring};

use crate::support::{
    MILLISECOND, assert_near, by_occupancy, every_strategy, hold, index_of, key, node, nodes,
    owners, placement, share,
};

#[test]
fn round_robin_is_even_from_the_first_request() {
    let sandbox = Balancer::builder(nodes(0..5)).sandbox(1).unwrap();
    for round in placement(&sandbox, 100).chunks(5) {
        assert_eq!(round.iter().collect::<HashSet<_>>().len(), 5);
    }
}

#[test]
fn clients_start_their_rotations_at_different_nodes() {
    let first_pick = |seed| placement(&Balancer::builder(nodes(0..5)).sandbox(seed).unwrap(), 1)[0];
    let firsts: Vec<_> = (0..500).map(first_pick).collect();
    for index in 0..5 {
        assert_near(share(&firsts, |first| first == index), 0.2, 0.06);
    }
}

#[test]
fn the_rotation_survives_refreshes_and_wraps() {
    let sandbox = Balancer::builder(nodes(0..5)).sandbox(1).unwrap();
    let mut previous = placement(&sandbox, 1)[0];
    for _ in 0..20 {
        sandbox.set_members(nodes(0..6));
        sandbox.set_members(nodes(0..5).into_iter().rev().collect());
        let next = placement(&sandbox, 1)[0];
        assert_eq!(next, (previous + 1) % 5);
        previous = next;
    }
}

#[test]
fn a_skipped_nodes_share_spreads_over_all_the_others() {
    let fleet = nodes(0..5);
    for (name, builder) in every_strategy(&fleet) {
        let sandbox = builder.sandbox(1).unwrap();
        sandbox.eject(&fleet[2]);
        let picks = placement(&sandbox, 4_000);
        let tolerance = if name == "round-robin" { 0.0 } else { 0.06 };
        for index in [0, 1, 3, 4] {
            assert_near(share(&picks, |pick| pick == index), 0.25, tolerance);
        }
        assert!(!picks.contains(&2), "{name}");
    }
}

#[test]
fn retries_visit_each_usable_node_once_and_then_end() {
    let fleet = nodes(0..40);
    for (name, builder) in every_strategy(&fleet) {
        let sandbox = builder.sandbox(1).unwrap();
        let _busy = hold(&sandbox, &fleet[39], 50);
        fleet[..10].iter().for_each(|node| sandbox.eject(node));
        let mut tried = Vec::new();
        while let Some(lease) = sandbox.pick_avoiding("key", &tried) {
            assert!(!tried.contains(lease.endpoint()), "{name}");
            assert_eq!(index_of(&lease) >= 10, tried.len() < 30, "{name}");
            tried.push(lease.endpoint().clone());
        }
        assert_eq!(tried.len(), 40, "{name}");
    }
}

#[test]
fn one_failure_of_the_next_owner_does_not_move_a_retry() {
    let sandbox = Balancer::builder(nodes(0..9)).strategy(Ring::new()).sandbox(1).unwrap();
    let tried = [sandbox.pick("key").unwrap().endpoint().clone()];
    let retry = || sandbox.pick_avoiding("key", &tried).unwrap();
    let next_owner = index_of(&retry());
    retry().finish(Outcome::Failure);
    assert_eq!(index_of(&retry()), next_owner);
}

#[test]
fn a_list_that_shrinks_to_one_node_and_to_none_leaves_no_stale_index() {
    for (name, builder) in every_strategy(&nodes(0..50)) {
        let sandbox = builder.sandbox(1).unwrap();
        let _open: Vec<_> = (0..100).map(|number| sandbox.pick(key(number))).collect();
        sandbox.set_members(vec![node(49)]);
        assert_eq!(placement(&sandbox, 100), [49; 100], "{name}");
        sandbox.set_members(Vec::new());
        assert!(sandbox.pick("key").is_none(), "{name}");
    }
}

#[test]
fn a_node_that_joins_gets_traffic() {
    for (_, builder) in every_strategy(&nodes(0..3)) {
        let sandbox = builder.sandbox(1).unwrap();
        sandbox.set_members(nodes(0..4));
        let picks = placement(&sandbox, 2_000);
        assert_near(share(&picks, |pick| pick == 3), 0.25, 0.06);
    }
}

#[test]
fn requests_on_a_removed_node_finish_and_leave_no_load_behind() {
    let fleet = nodes(0..4);
    let builder = Balancer::builder(fleet.clone()).strategy(Ring::new().balance_factor(1.0));
    let sandbox = builder.sandbox(1).unwrap();
    // Three requests on each of three nodes are within the bound, and a fourth is not. A total
    // that is off by two either way changes one of those answers.
    let total_is_exact = || {
        let _even: Vec<_> = (0..3).map(|at| hold(&sandbox, &fleet[at], 3)).collect();
        assert_eq!(placement(&sandbox, 100), owners(&fleet[..3], 100));
        let _fourth = hold(&sandbox, &fleet[0], 1);
        assert!(!placement(&sandbox, 100).contains(&0));
    };

    let leaving = hold(&sandbox, &fleet[3], 30);
    sandbox.set_members(fleet[..3].to_vec());
    total_is_exact();
    for lease in leaving {
        assert_eq!(lease.endpoint(), &fleet[3]);
        lease.finish(Outcome::Success);
    }
    total_is_exact();
}

#[test]
fn least_loaded_never_takes_the_busiest_node() {
    let fleet = nodes(0..4);
    let builder = Balancer::builder(fleet.clone()).strategy(LeastLoaded::new());
    let sandbox = builder.sandbox(1).unwrap();
    let _busy: Vec<_> = (0..4).map(|at| hold(&sandbox, &fleet[at], at)).collect();
    let picks = placement(&sandbox, 6_000);
    // Of the six pairs, each node wins those with a busier one.
    for (index, wins) in [3.0, 2.0, 1.0].into_iter().enumerate() {
        assert_near(share(&picks, |pick| pick == index), wins / 6.0, 0.02);
    }
    assert!(!picks.contains(&3));
}

#[test]
fn a_node_that_fails_fast_attracts_no_more_than_its_share() {
    let fleet = nodes(0..5);
    let builder = || Balancer::builder(fleet.clone());
    // Requests without a key are spread evenly on a ring with this many points.
    let fine = |ring: Ring| builder().strategy(ring.virtual_nodes(2_000));
    for builder in [
        builder().strategy(LeastLoaded::new()),
        fine(Ring::new().balance_factor(1.25)),
        fine(by_occupancy()),
    ] {
        let mut sandbox = builder.sandbox(1).unwrap();
        let (mut picks, mut open) = (Vec::new(), std::collections::VecDeque::new());
        for step in 0..2_000 {
            for _ in 0..4 {
                let lease = sandbox.pick_any().unwrap();
                picks.push(index_of(&lease));
                match index_of(&lease) {
                    0 => lease.finish(Outcome::Failure),
                    _ => open.push_back((step + 10, lease)),
                }
            }
            sandbox.advance(MILLISECOND);
            while let Some((_, lease)) = open.pop_front_if(|(end, _)| *end <= step) {
                lease.finish(Outcome::Success);
            }
        }
        assert!(share(&picks, |pick| pick == 0) < 0.02);
        assert_ne!(sandbox.state(&fleet[0]), Some(NodeState::Healthy));
    }
}

#[test]
fn failures_too_few_for_ejection_count_as_load() {
    let fleet = nodes(0..2);
    let builder = Balancer::builder(fleet.clone()).strategy(LeastLoaded::new());
    let mut sandbox = builder.sandbox(1).unwrap();
    let _busy = [hold(&sandbox, &fleet[0], 19), hold(&sandbox, &fleet[1], 20)];
    assert_eq!(placement(&sandbox, 10), [0; 10]);
    for (at, lease) in hold(&sandbox, &fleet[0], 100).into_iter().enumerate() {
        lease.finish(if at < 10 { Outcome::Failure } else { Outcome::Success });
    }
    sandbox.advance(5 * MILLISECOND);
    assert_eq!(sandbox.state(&fleet[0]), Some(NodeState::Healthy));
    assert_eq!(placement(&sandbox, 10), [1; 10]);
}
