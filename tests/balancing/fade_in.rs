//! New nodes ramp up, and are warmed only with what they will keep.

use alternator_lb::{Balancer, FadeIn, NodeState, Outcome, Ring, RoundRobin, Sandbox, Strategy};

use crate::support::{
    SECOND, assert_near, by_occupancy, hold, node, nodes, owners, placement, serve_once, share,
};

const KEYS: usize = 6_000;

fn fleet_of(count: usize, strategy: impl Strategy) -> Sandbox {
    let builder = Balancer::builder(nodes(0..count)).strategy(strategy);
    builder.fade_in(FadeIn::new()).sandbox(1).unwrap()
}

/// Adds the nodes from `old` up to `new`, and starts their clocks.
fn scale(sandbox: &mut Sandbox, old: usize, new: usize) {
    sandbox.set_members(nodes(0..new));
    serve_once(sandbox, &nodes(old..new));
}

fn curve(seconds: u32) -> f64 {
    (f64::from(seconds) / 30.0).min(1.0).powf(2.5)
}

/// The fraction of the keys that nodes in `wave` will own which they get now.
fn taken(sandbox: &Sandbox, owners: &[usize], wave: std::ops::Range<usize>) -> f64 {
    let is_new = |index| wave.contains(&index);
    let picks = placement(sandbox, KEYS);
    let at_owner = |number: &usize| picks[*number] == owners[*number] && is_new(owners[*number]);
    (0..KEYS).filter(at_owner).count() as f64 / KEYS as f64 / share(owners, is_new)
}

#[test]
fn the_first_list_does_not_fade_in() {
    let sandbox = fleet_of(5, Ring::new());
    assert_eq!(placement(&sandbox, KEYS), owners(&nodes(0..5), KEYS));
}

#[test]
fn on_a_ring_newcomers_take_their_keys_along_the_curve() {
    let mut sandbox = fleet_of(6, Ring::new());
    scale(&mut sandbox, 6, 9);
    let owners = owners(&nodes(0..9), KEYS);
    for seconds in (3..30).step_by(3) {
        sandbox.advance(3 * SECOND);
        assert_near(taken(&sandbox, &owners, 6..9), curve(seconds), 0.03);
        assert_eq!(sandbox.state(&node(6)), Some(NodeState::FadingIn));
    }
    sandbox.advance(3 * SECOND);
    assert_eq!(placement(&sandbox, KEYS), owners);
    assert_eq!(sandbox.state(&node(6)), Some(NodeState::Healthy));
}

#[test]
fn in_a_rotation_each_newcomer_follows_the_curve() {
    let mut sandbox = fleet_of(6, RoundRobin::new());
    scale(&mut sandbox, 6, 10);
    for seconds in (6..=30).step_by(6) {
        sandbox.advance(6 * SECOND);
        let picks = placement(&sandbox, KEYS);
        let full = share(&picks, |pick| pick == 0);
        for newcomer in 6..10 {
            let relative = share(&picks, |pick| pick == newcomer) / full;
            assert_near(relative, curve(seconds), 0.06);
        }
    }
}

#[test]
fn the_duration_and_exponent_shape_the_curve() {
    let fade_in = FadeIn::new().duration(4 * SECOND).exponent(1.0);
    let builder = Balancer::builder(nodes(0..6)).strategy(Ring::new());
    let mut sandbox = builder.fade_in(fade_in).sandbox(1).unwrap();
    scale(&mut sandbox, 6, 9);
    sandbox.advance(SECOND);
    let owners = owners(&nodes(0..9), KEYS);
    assert_near(taken(&sandbox, &owners, 6..9), 0.25, 0.03);
}

#[test]
fn each_key_moves_once_and_to_its_final_owner() {
    let mut sandbox = fleet_of(6, Ring::new());
    let mut before = placement(&sandbox, KEYS);
    scale(&mut sandbox, 6, 10);
    let owners = owners(&nodes(0..10), KEYS);
    for _ in 0..16 {
        sandbox.advance(2 * SECOND);
        let now = placement(&sandbox, KEYS);
        for number in 0..KEYS {
            assert!(now[number] == before[number] || now[number] == owners[number]);
        }
        before = now;
    }
    assert_eq!(before, owners);
}

#[test]
fn keys_that_spill_over_never_go_to_a_newcomer() {
    for ring in [Ring::new().balance_factor(1.25), by_occupancy()] {
        let mut sandbox = fleet_of(6, ring);
        scale(&mut sandbox, 6, 10);
        sandbox.advance(25 * SECOND);
        sandbox.eject(&node(0));
        let _busy = [1, 6].map(|busy| hold(&sandbox, &node(busy), 50));
        let picks = placement(&sandbox, KEYS);
        assert_eq!(share(&picks, |pick| [0, 1, 6].contains(&pick)), 0.0);
        assert!(share(&picks, |pick| pick > 6) > 0.1);
        for (pick, owner) in picks.into_iter().zip(owners(&nodes(0..10), KEYS)) {
            assert!(pick < 6 || pick == owner);
        }
    }
}

#[test]
fn overlapping_scale_ups_have_their_own_clocks() {
    let mut sandbox = fleet_of(8, Ring::new());
    scale(&mut sandbox, 8, 11);
    sandbox.advance(15 * SECOND);
    scale(&mut sandbox, 11, 14);
    let owners = owners(&nodes(0..14), KEYS);
    for seconds in (5..=30).step_by(5) {
        sandbox.advance(5 * SECOND);
        assert_near(taken(&sandbox, &owners, 8..11), curve(15 + seconds), 0.04);
        assert_near(taken(&sandbox, &owners, 11..14), curve(seconds), 0.04);
    }
}

#[test]
fn a_later_scale_up_sends_no_key_back_to_an_old_node() {
    let mut sandbox = fleet_of(10, Ring::new());
    let mut size = 10;
    for wait in [18, 6, 32] {
        let mut before = placement(&sandbox, KEYS);
        scale(&mut sandbox, size, size + 3);
        size += 3;
        let owners = owners(&nodes(0..size), KEYS);
        for _ in 0..wait / 2 {
            sandbox.advance(2 * SECOND);
            let now = placement(&sandbox, KEYS);
            for number in 0..KEYS {
                assert!(now[number] == before[number] || now[number] == owners[number]);
            }
            before = now;
        }
    }
    assert_eq!(placement(&sandbox, KEYS), owners(&nodes(0..size), KEYS));
}

#[test]
fn the_clock_starts_when_the_node_first_serves() {
    let mut sandbox = fleet_of(4, Ring::new());
    sandbox.set_members(nodes(0..5));
    for _ in 0..13 {
        let attempt = sandbox.occupy(&node(4)).unwrap();
        attempt.finish(Outcome::Unreachable);
        sandbox.advance(SECOND);
    }
    // By now it is on trial again. Ordinary traffic finds out that it serves.
    sandbox.advance(5 * SECOND);
    while sandbox.state(&node(4)) != Some(NodeState::FadingIn) {
        assert!(placement(&sandbox, 100).contains(&4));
        sandbox.advance(SECOND / 10);
    }
    sandbox.advance(15 * SECOND);
    let owners = owners(&nodes(0..5), KEYS);
    assert_near(taken(&sandbox, &owners, 4..5), curve(15), 0.04);
}

#[test]
fn removals_are_immediate() {
    let mut sandbox = fleet_of(6, Ring::new());
    scale(&mut sandbox, 6, 8);
    sandbox.advance(25 * SECOND);
    let is_leaving = |pick| pick == 0 || pick == 7;
    assert!(share(&placement(&sandbox, KEYS), is_leaving) > 0.15);
    sandbox.set_members(nodes(1..7));
    assert_eq!(share(&placement(&sandbox, KEYS), is_leaving), 0.0);
}

#[test]
fn when_most_nodes_are_new_none_starves_and_the_old_one_is_not_flooded() {
    let ring = Ring::new().virtual_nodes(1_000);
    for mut sandbox in [fleet_of(1, ring), fleet_of(1, RoundRobin::new())] {
        scale(&mut sandbox, 1, 10);
        let picks = placement(&sandbox, KEYS);
        assert!(share(&picks, |pick| pick == 0) < 0.22);
        for newcomer in 1..10 {
            assert_near(share(&picks, |pick| pick == newcomer), 0.09, 0.02);
        }
    }
}

#[test]
fn a_wave_that_is_nearly_in_counts_as_help_for_the_old_nodes() {
    let mut sandbox = fleet_of(5, Ring::new());
    scale(&mut sandbox, 5, 10);
    sandbox.advance(29 * SECOND);
    scale(&mut sandbox, 10, 14);
    let picks = placement(&sandbox, KEYS);
    assert!(share(&picks, |pick| pick >= 10) < 0.001);
}

#[test]
fn a_fleet_that_is_replaced_outright_serves_at_once() {
    let mut sandbox = fleet_of(3, Ring::new());
    sandbox.set_members(nodes(3..6));
    assert_eq!(share(&placement(&sandbox, 100), |pick| pick >= 3), 1.0);
    serve_once(&mut sandbox, &nodes(3..6));
    assert_eq!(placement(&sandbox, KEYS), owners(&nodes(3..6), KEYS));
}
