//! A hundred caches, at 4,000 reads a second.

use std::iter::once;
use std::time::Duration;

use super::callers::{Callers, Keys, batches_per_second, builder};
use super::cases::{
    cache_aware, empty_caches, measure, occupancy, plain, rolling_restart, saturated_cache,
    warm_fleet,
};

async fn compare_rings(keys: Keys, client_counts: &[usize]) {
    let fleet = warm_fleet(100, 40).await;
    let callers = plain(&fleet, keys).await;
    let usual =
        measure(&format!("{keys:?}, plain ring"), &fleet, callers, 1, 10).await.miss_percent;

    let callers = Callers::new(&fleet, once(builder(&fleet, occupancy())), keys, 3).await;
    let figures = measure(&format!("{keys:?}, occupancy"), &fleet, callers, 4, 10).await;
    assert!(figures.miss_percent <= usual + 3.0);

    for &clients in client_counts {
        let callers = cache_aware(&fleet, clients, keys).await;
        // A client measures load over 256 requests for each cache, so that is the warm-up.
        let warm_up = 10 + 256 * clients / batches_per_second(100);
        let figures =
            measure(&format!("{keys:?}, {clients} clients"), &fleet, callers, warm_up, 50).await;
        match keys {
            Keys::Even => assert!(figures.miss_percent <= usual + 1.0),
            _ => assert!(figures.is_balanced() && figures.miss_percent <= usual + 2.0),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx, and an optimised build: run tests/interop/run many_caches"]
async fn even_keys_keep_their_hits() {
    compare_rings(Keys::Even, &[1]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx, and an optimised build: run tests/interop/run many_caches"]
async fn zipf_keys_are_spread_and_keep_their_hits() {
    compare_rings(Keys::Zipf, &[1, 10, 100]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx, and an optimised build: run tests/interop/run many_caches"]
async fn a_hot_key_is_spread_and_keeps_its_hits() {
    compare_rings(Keys::Hot, &[1, 10, 100]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx, and an optimised build: run tests/interop/run many_caches"]
async fn a_saturated_cache_gives_up_some_keys_for_good() {
    saturated_cache(100, [(1, 3), (10, 3), (100, 6)]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx, and an optimised build: run tests/interop/run many_caches"]
async fn an_empty_cache_is_not_ejected_and_gets_its_share() {
    empty_caches(100, 10).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx, and an optimised build: run tests/interop/run many_caches"]
async fn a_rolling_restart_fails_no_read() {
    rolling_restart(100, Duration::from_millis(750)).await;
}
