//! Invalid settings are refused, by name.

use std::time::Duration;

use alternator_lb::{
    Balancer, BoxError, Endpoint, ErrorKind, FadeIn, LoadSignal, Picker, Ring, Strategy, Zones,
};

use crate::support::{Builder, by_occupancy, nodes};

const NOT_POSITIVE: [f64; 4] = [0.0, -1.0, f64::NAN, f64::INFINITY];
const NOT_PERIODS: [Duration; 2] = [Duration::ZERO, Duration::MAX];

fn builder() -> Builder {
    Balancer::builder(nodes(0..2))
}

#[track_caller]
fn assert_refused(builder: Builder, name: &str) {
    let error = builder.sandbox(0).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains(name), "{error}");
}

#[test]
fn ring_settings_out_of_range_are_refused() {
    for count in [0, 10_001, u32::MAX] {
        let ring = Ring::new().virtual_nodes(count);
        assert_refused(builder().strategy(ring), "virtual_nodes");
    }
    for factor in NOT_POSITIVE.into_iter().chain([0.99]) {
        let ring = Ring::new().balance_factor(factor);
        assert_refused(builder().strategy(ring), "balance_factor");
    }
    for hops in [0, 33, usize::MAX] {
        let ring = by_occupancy().max_hops(hops);
        assert_refused(builder().strategy(ring), "max_hops");
    }
}

#[test]
fn ring_settings_at_their_limits_work() {
    for (points, hops) in [(1, 1), (10_000, 32)] {
        let ring = by_occupancy().balance_factor(1.0);
        let builder = builder().strategy(ring.virtual_nodes(points).max_hops(hops));
        assert!(builder.sandbox(0).unwrap().pick("key").is_some());
    }
}

#[test]
fn ring_settings_that_would_be_ignored_are_refused() {
    let unbounded = Ring::new().load_signal(LoadSignal::Occupancy);
    assert_refused(builder().strategy(unbounded), "load_signal");
    let uncapped = Ring::new().balance_factor(1.25).max_hops(5);
    assert_refused(builder().strategy(uncapped), "max_hops");
}

#[test]
fn invalid_fade_in_settings_are_refused() {
    for duration in NOT_PERIODS {
        let fade_in = FadeIn::new().duration(duration);
        assert_refused(builder().fade_in(fade_in), "fade_in.duration");
    }
    for exponent in NOT_POSITIVE {
        let fade_in = FadeIn::new().exponent(exponent);
        assert_refused(builder().fade_in(fade_in), "fade_in.exponent");
    }
}

#[test]
fn invalid_zone_settings_are_refused() {
    assert_refused(builder().zones(Zones::prefer("")), "zones");
    for ramp in NOT_PERIODS {
        assert_refused(builder().zones(Zones::prefer("a").ramp(ramp)), "zones.ramp");
    }
    for margin in NOT_POSITIVE {
        let zones = Zones::prefer("a").latency_margin(margin);
        assert_refused(builder().zones(zones), "zones.latency_margin");
    }
}

#[tokio::test]
async fn a_custom_strategy_can_refuse_its_settings_before_it_is_built() {
    struct Weighted;

    impl Strategy for Weighted {
        fn build(&self, _nodes: &[Endpoint]) -> Box<dyn Picker> {
            panic!("an invalid strategy was built");
        }

        fn validate(&self) -> Result<(), BoxError> {
            Err("`weights` is empty".into())
        }
    }

    let builder = || builder().strategy(Weighted);
    for refusal in [builder().connect().await, builder().connect_lazy()] {
        let message = refusal.unwrap_err().to_string();
        assert!(message.contains("`weights` is empty"), "{message}");
    }
}
