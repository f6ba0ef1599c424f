//! Preferring the caller's zone, which is `a` throughout.

use alternator_lb::{Balancer, Endpoint, FadeIn, Ring, RoundRobin, Strategy, Zones};

use crate::support::{
    Builder, SECOND, Traffic, assert_near, by_occupancy, node, nodes, owners, placement, share,
    zoned_nodes,
};

const KEYS: usize = 6_000;
const RAMP_SECONDS: u32 = 8;

fn builder(nodes: Vec<Endpoint>, strategy: impl Strategy) -> Builder {
    let zones = Zones::prefer("a").ramp(RAMP_SECONDS * SECOND);
    Balancer::builder(nodes).strategy(strategy).zones(zones)
}

fn is_local(index: usize) -> bool {
    index.is_multiple_of(3)
}

/// Nine nodes, with the ramp finished.
fn ramped_up(strategy: impl Strategy) -> Traffic {
    let mut traffic = Traffic::new(builder(zoned_nodes(0..9), strategy), 3);
    traffic.run(RAMP_SECONDS * SECOND);
    traffic
}

fn set_local_latency(traffic: &mut Traffic, milliseconds: u64) {
    traffic.latencies = [0, 3, 6].map(|index| (index, milliseconds)).into();
}

/// The share that is made to stay local, given that a third of the rest does by chance.
fn preference(picks: &[usize]) -> f64 {
    (share(picks, is_local) - 1.0 / 3.0) * 1.5
}

#[test]
fn the_local_share_follows_the_ramp() {
    let fine_ring = Ring::new().virtual_nodes(2_000);
    let fleet = || zoned_nodes(0..9);
    for builder in [builder(fleet(), fine_ring), builder(fleet(), RoundRobin::new())] {
        let mut traffic = Traffic::new(builder, 1);
        for second in 1..=RAMP_SECONDS {
            traffic.run(SECOND);
            let expected = (f64::from(second) / f64::from(RAMP_SECONDS)).powf(2.5);
            let picks = placement(&traffic.sandbox, KEYS);
            assert_near(preference(&picks), expected.clamp(0.01, 0.99), 0.04);
        }
    }
}

#[test]
fn the_ramp_runs_under_light_traffic_and_waits_without_any() {
    let builder = builder(zoned_nodes(0..9), RoundRobin::new());
    let mut sandbox = builder.sandbox(1).unwrap();
    sandbox.advance(2 * RAMP_SECONDS * SECOND);
    assert!(preference(&placement(&sandbox, KEYS)) < 0.02);
    for _ in 0..2 * RAMP_SECONDS {
        placement(&sandbox, 1);
        sandbox.advance(SECOND / 2);
    }
    assert!(preference(&placement(&sandbox, KEYS)) > 0.98);
}

#[test]
fn a_key_moves_once_from_its_owner_to_its_local_owner() {
    let fleet = zoned_nodes(0..9);
    let local_owners = owners(&[0, 3, 6].map(node), KEYS);
    let mut before = owners(&fleet, KEYS);
    let mut traffic = Traffic::new(builder(fleet, Ring::new()), 1);
    for _ in 0..RAMP_SECONDS {
        traffic.run(SECOND);
        let now = placement(&traffic.sandbox, KEYS);
        for number in 0..KEYS {
            assert!(now[number] == before[number] || now[number] == local_owners[number]);
        }
        before = now;
    }
    assert!(share(&before, is_local) > 0.98);
}

#[test]
fn a_rotation_is_even_on_each_side_and_keeps_probing_other_zones() {
    let picks = placement(&ramped_up(RoundRobin::new()).sandbox, 60_000);
    for index in 0..9 {
        let share = share(&picks, |pick| pick == index);
        if is_local(index) {
            assert_near(share, 0.99 / 3.0 + 0.01 / 9.0, 0.002);
        } else {
            assert_near(share, 0.01 / 9.0, 0.0003);
        }
    }
}

#[test]
fn load_bounds_follow_the_split() {
    // At 1.25 the in-flight limit would be a whole number, where the 1% of probes tips it.
    for ring in [Ring::new().balance_factor(1.3), by_occupancy()] {
        let local_nodes = [0, 3, 6].map(node);
        let local_owners = owners(&local_nodes, 3_000);
        let at_owner = |traffic: &mut Traffic| {
            let mut keys = 0..;
            let picks = traffic.run_with(SECOND, |_| keys.next().unwrap());
            let kept = picks.iter().zip(&local_owners).filter(|(a, b)| a == b);
            kept.count() as f64 / picks.len() as f64
        };
        // Each local node carries three times the fleet's mean, and that is no overload: as
        // many keys stay put as if the zone were the whole fleet.
        let zone_alone = Balancer::builder(local_nodes.to_vec()).strategy(ring.clone());
        let expected = at_owner(&mut Traffic::new(zone_alone, 3));
        let mut traffic = ramped_up(ring.clone());
        assert_near(at_owner(&mut traffic), expected, 0.03);

        // One key is still spread, and within the zone.
        let picks = traffic.run_with(SECOND, |_| 1);
        assert!(share(&picks, is_local) > 0.98);
        assert!(share(&picks, |pick| pick == local_owners[1]) < 0.55, "{ring:?}");
    }
}

#[test]
fn a_slow_zone_is_left_but_for_probes_and_is_returned_to_unaided() {
    let mut traffic = ramped_up(RoundRobin::new());
    set_local_latency(&mut traffic, 2 * Traffic::USUAL_LATENCY);
    traffic.run(6 * SECOND);
    let picks = placement(&traffic.sandbox, 60_000);
    assert_near(preference(&picks), 0.01, 0.003);

    traffic.latencies.clear();
    traffic.run((RAMP_SECONDS + 4) * SECOND);
    assert!(preference(&traffic.run(SECOND)) > 0.98);
}

#[test]
fn the_margin_decides_how_slow_is_too_slow() {
    // The local zone is a quarter slower from the start.
    for (margin, expected) in [(0.35, 0.99), (0.2, 0.01)] {
        let zones = Zones::prefer("a").ramp(2 * SECOND).latency_margin(margin);
        let mut traffic = Traffic::new(Balancer::builder(zoned_nodes(0..9)).zones(zones), 3);
        set_local_latency(&mut traffic, 5);
        traffic.run(3 * SECOND);
        assert_near(preference(&traffic.run(SECOND)), expected, 0.02);
    }
}

#[test]
fn a_short_dip_does_not_disturb_the_share() {
    let mut traffic = ramped_up(RoundRobin::new());
    set_local_latency(&mut traffic, 3 * Traffic::USUAL_LATENCY);
    traffic.run(SECOND / 5);
    traffic.latencies.clear();
    assert!(preference(&traffic.run(2 * SECOND)) > 0.98);
}

#[test]
fn a_zone_that_slows_under_its_load_comes_to_rest_at_the_margin() {
    let zones = Zones::prefer("a").ramp(20 * SECOND);
    let mut traffic = Traffic::new(Balancer::builder(zoned_nodes(0..9)).zones(zones), 2);
    traffic.latencies = (0..9).map(|index| (index, 100)).collect();
    let mut shares = Vec::new();
    for _ in 0..160 {
        // Local latency is 35% worse when 70% of the traffic is local.
        let local = share(&traffic.run(SECOND / 4), is_local);
        for index in [0, 3, 6] {
            traffic.latencies.insert(index, 100 + (50.0 * local) as u64);
        }
        shares.push(local);
    }
    for &local in &shares[120..] {
        assert_near(local, 0.7, 0.07);
    }
}

#[test]
fn a_small_zone_spills_over() {
    // A third of the callers, and one node in nine.
    let zone = |index| ["a", "b", "b", "b", "b", "c", "c", "c", "c"][index];
    let fleet = (0..9).map(|index| node(index).with_zone(zone(index)));
    let mut traffic = Traffic::new(builder(fleet.collect(), RoundRobin::new()), 1);
    traffic.run(RAMP_SECONDS * SECOND);
    let local = share(&placement(&traffic.sandbox, KEYS), |pick| pick == 0);
    assert_near(local, 0.125 + 0.875 / 9.0, 0.02);
}

#[test]
fn traffic_leaves_a_zone_at_once_when_it_has_no_healthy_node() {
    let mut traffic = ramped_up(RoundRobin::new());
    for index in [0, 3, 6] {
        traffic.sandbox.eject(&node(index));
    }
    let picks = traffic.run(SECOND);
    for index in (0..9).filter(|&index| !is_local(index)) {
        assert_near(share(&picks, |pick| pick == index), 1.0 / 6.0, 0.01);
    }
}

#[test]
fn nodes_without_zones_are_balanced_as_usual() {
    let mut traffic = Traffic::new(builder(nodes(0..5), Ring::new()), 1);
    traffic.run(RAMP_SECONDS * SECOND);
    assert_eq!(placement(&traffic.sandbox, KEYS), owners(&nodes(0..5), KEYS));
}

#[test]
fn a_scale_up_with_cold_caches_neither_restarts_nor_shakes_the_ramp() {
    let fade_in = FadeIn::new().duration(6 * SECOND);
    let builder = builder(zoned_nodes(0..9), Ring::new()).fade_in(fade_in);
    let mut traffic = Traffic::new(builder, 3);
    traffic.run(4 * SECOND);
    let mut highest = share(&placement(&traffic.sandbox, KEYS), is_local);
    traffic.sandbox.set_members(zoned_nodes(0..15));
    traffic.latencies = [9, 12].map(|cold| (cold, 3 * Traffic::USUAL_LATENCY)).into();
    let first_second = traffic.run(SECOND);
    assert!(share(&first_second, |pick| pick >= 9) < 0.01);
    for _ in 0..9 {
        traffic.run(SECOND / 2);
        let local = share(&placement(&traffic.sandbox, KEYS), is_local);
        assert!(local > highest - 0.005, "{local} after {highest}");
        highest = highest.max(local);
    }
    traffic.latencies.clear();
    traffic.run(SECOND);
    let picks = traffic.run(SECOND);
    assert!(share(&picks, is_local) > 0.98);
    assert_near(share(&picks, |pick| pick == 9 || pick == 12), 0.4, 0.06);
}
