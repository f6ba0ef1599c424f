//! Bounded load with occupancy as the signal.

use std::collections::HashSet;

use alternator_lb::{Balancer, Lease, Outcome, Ring, Sandbox};

use crate::support::{
    Builder, MILLISECOND, SECOND, Traffic, by_occupancy, hold, index_of, key, node, nodes, owners,
    placement, share,
};

fn fleet_of(count: usize, ring: Ring) -> Builder {
    Balancer::builder(nodes(0..count)).strategy(ring)
}

fn gets_keys(sandbox: &Sandbox, index: usize) -> bool {
    let pick = |number| index_of(&sandbox.pick(key(number)).unwrap());
    (0..200).any(|number| pick(number) == index)
}

/// Runs `concurrency` requests at a time on each node for 120 ms, each taking `latency` ms.
fn load(sandbox: &mut Sandbox, loads: &[(usize, u32)]) {
    let mut open: Vec<Vec<Lease>> = loads.iter().map(|_| Vec::new()).collect();
    for now in 0..=120 {
        for (index, &(concurrency, latency)) in loads.iter().enumerate() {
            if now % latency == 0 {
                let ended = open[index].drain(..);
                ended.for_each(|lease| lease.finish(Outcome::Success));
                open[index] = hold(sandbox, &node(index), concurrency);
            }
        }
        sandbox.advance(MILLISECOND);
    }
    open.clear();
    sandbox.advance(4 * MILLISECOND);
}

#[test]
fn a_node_stays_busy_between_bursts_until_the_window_has_passed() {
    let mut sandbox = fleet_of(5, by_occupancy()).sandbox(1).unwrap();
    load(&mut sandbox, &[(20, 2), (4, 2), (4, 2), (4, 2), (4, 2)]);
    assert!(!gets_keys(&sandbox, 0));
    sandbox.advance(60 * MILLISECOND);
    assert!(!gets_keys(&sandbox, 0));
    sandbox.advance(90 * MILLISECOND);
    assert!(gets_keys(&sandbox, 0));
}

#[test]
fn requests_in_flight_count_before_any_has_ended() {
    let sandbox = fleet_of(5, by_occupancy()).sandbox(1).unwrap();
    let burst = hold(&sandbox, &node(0), 20);
    assert!(!gets_keys(&sandbox, 0));
    drop(burst);
    assert!(gets_keys(&sandbox, 0));
}

#[test]
fn a_hot_key_leaves_a_busy_node_before_other_keys_do() {
    let mut sandbox = fleet_of(5, by_occupancy()).sandbox(1).unwrap();
    let hot = key(owners(&nodes(0..5), 200).iter().position(|&owner| owner == 0).unwrap());
    assert!((0..100).all(|_| index_of(&sandbox.pick(hot).unwrap()) == 0));
    // 1.19 times the mean is under the factor, but over half of its headroom.
    load(&mut sandbox, &[(25, 2), (20, 2), (20, 2), (20, 2), (20, 2)]);
    assert_ne!(index_of(&sandbox.pick(hot).unwrap()), 0);
    assert!(gets_keys(&sandbox, 0));
}

#[test]
fn many_quick_requests_are_no_overload() {
    let mut sandbox = fleet_of(5, by_occupancy()).sandbox(1).unwrap();
    load(&mut sandbox, &[(4, 1), (4, 4), (4, 4), (4, 4), (4, 4)]);
    assert!(gets_keys(&sandbox, 0));
}

#[test]
fn the_same_occupancy_weighs_more_at_a_slow_node() {
    let mut sandbox = fleet_of(5, by_occupancy()).sandbox(1).unwrap();
    load(&mut sandbox, &[(4, 6), (4, 2), (4, 2), (4, 2), (4, 2)]);
    assert!(!gets_keys(&sandbox, 0));
    assert!(gets_keys(&sandbox, 1));
}

#[test]
fn the_latency_ratio_is_capped_at_five() {
    // The limit is near 21, and the slow node's latency is twelve times the others'.
    for (concurrency, has_room) in [(3, true), (6, false)] {
        let mut sandbox = fleet_of(5, by_occupancy()).sandbox(1).unwrap();
        let loads = [(concurrency, 12), (20, 1), (20, 1), (20, 1), (20, 1)];
        load(&mut sandbox, &loads);
        assert_eq!(gets_keys(&sandbox, 0), has_room);
    }
}

#[test]
fn a_stuck_node_is_at_the_cap_before_it_is_ejected() {
    let mut sandbox = fleet_of(5, by_occupancy()).sandbox(1).unwrap();
    load(&mut sandbox, &[(1, 1); 5]);
    let _stuck = hold(&sandbox, &node(0), 2);
    assert_eq!(placement(&sandbox, 200), owners(&nodes(0..5), 200));
    let _more = hold(&sandbox, &node(0), 1);
    sandbox.advance(20 * MILLISECOND);
    assert_eq!(sandbox.state(&node(0)).unwrap().symptom(), None);
    assert!(!gets_keys(&sandbox, 0));
}

#[test]
fn the_walk_is_capped_and_then_takes_the_least_loaded_node_seen() {
    for (ring, cap) in [(by_occupancy(), 10), (by_occupancy().max_hops(3), 3)] {
        let mut sandbox = fleet_of(30, ring).sandbox(1).unwrap();
        let busy = |index| hold(&sandbox, &node(index), 50 + index);
        let _busy: Vec<_> = (0..30).map(busy).collect();
        // No node answers, so this is no mere batch, and all are over the limit.
        sandbox.advance(20 * MILLISECOND);
        for (number, owner) in owners(&nodes(0..30), 100).into_iter().enumerate() {
            let lease = sandbox.pick(key(number)).unwrap();
            assert_eq!(lease.hops(), cap);
            // The best of `cap + 1` distinct nodes, the owner among them.
            assert!(index_of(&lease) <= owner.min(29 - cap as usize));
        }
    }
}

#[test]
fn a_key_that_spills_goes_to_the_next_node_clockwise() {
    let sandbox = fleet_of(8, by_occupancy()).sandbox(1).unwrap();
    let _busy = hold(&sandbox, &node(0), 20);
    assert_eq!(placement(&sandbox, 500), owners(&nodes(1..8), 500));
}

#[test]
fn a_lightly_loaded_client_keeps_keys_on_their_owners() {
    let expected = owners(&nodes(0..50), 2_000);
    let displaced = |ring| {
        let mut keys = 0..;
        let picks =
            Traffic::new(fleet_of(50, ring), 1).run_with(2 * SECOND, |_| keys.next().unwrap());
        picks.iter().zip(&expected).filter(|(a, b)| a != b).count()
    };
    assert_eq!(displaced(by_occupancy()), 0);
    assert!(displaced(Ring::new().balance_factor(1.25)) > 50);
}

#[test]
fn a_hot_key_spreads_over_more_nodes_than_one_walk_visits() {
    let mut traffic = Traffic::new(fleet_of(60, by_occupancy()), 60);
    let mut keys = |rng: &mut fastrand::Rng| if rng.f64() < 0.3 { 0 } else { rng.usize(..) };
    traffic.run_with(SECOND / 4, &mut keys);
    let mut sent = Vec::new();
    let picks = traffic.run_with(SECOND, |rng| *sent.push_mut(keys(rng)));
    let hot = picks.iter().zip(sent).filter(|(_, key)| *key == 0);
    assert!(hot.collect::<HashSet<_>>().len() > 11);
    for index in 0..60 {
        let load = 60.0 * share(&picks, |pick| pick == index);
        assert!(load <= 1.35, "node {index} has {load} times the mean");
    }
}
