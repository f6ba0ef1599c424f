//! Six caches, at 1,000 reads a second.

use std::iter::once;
use std::time::Duration;

use alternator_lb::Ring;

use super::callers::{Callers, Keys, builder};
use super::cases::{
    cache_aware, empty_caches, measure, occupancy, plain, rolling_restart, saturated_cache,
    warm_fleet,
};

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn even_keys_keep_their_hits() {
    let fleet = warm_fleet(6, 40).await;
    let usual =
        measure("plain ring", &fleet, plain(&fleet, Keys::Even).await, 1, 8).await.miss_percent;

    for (name, ring, points) in
        [("cache-aware", Ring::cache_aware(), 1), ("occupancy", occupancy(), 3)]
    {
        let callers = Callers::new(&fleet, once(builder(&fleet, ring)), Keys::Even, points).await;
        assert!(measure(name, &fleet, callers, 2, 8).await.miss_percent <= usual + points as f64);
    }
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn uneven_keys_are_spread_and_keep_their_hits() {
    for keys in [Keys::Zipf, Keys::Hot] {
        let (fleet, name) = (warm_fleet(6, 40).await, format!("{keys:?}"));
        let usual =
            measure(&format!("{name}, plain ring"), &fleet, plain(&fleet, keys).await, 1, 6).await;
        for (clients, warm_up, seconds) in [(1, 2, 6), (10, 4, 6), (100, 20, 10)] {
            let callers = cache_aware(&fleet, clients, keys).await;
            let figures =
                measure(&format!("{name}, {clients} clients"), &fleet, callers, warm_up, seconds)
                    .await;
            assert!(figures.is_balanced() && figures.miss_percent <= usual.miss_percent + 2.0);
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn a_saturated_cache_gives_up_some_keys_for_good() {
    saturated_cache(6, [(1, 3), (10, 3), (100, 5)]).await;
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn an_empty_cache_is_not_ejected_and_gets_its_share() {
    empty_caches(6, 3).await;
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn a_rolling_restart_fails_no_read() {
    rolling_restart(6, Duration::from_secs(3)).await;
}
