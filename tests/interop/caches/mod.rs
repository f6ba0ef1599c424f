//! The rings on real nginx caches. Each test prints its figures.

mod callers;
mod fleet;

use std::iter::{once, repeat_with};
use std::time::Duration;

use alternator_lb::{FadeIn, Hedge, LoadSignal, Ring};

use self::callers::{Callers, Keys, Tally, builder, warm};
use self::fleet::Fleet;

async fn warm_fleet(caches: usize, miss_ms: u64) -> Fleet {
    let fleet = Fleet::start(caches).await;
    warm(&fleet, miss_ms).await;
    fleet
}

fn occupancy() -> Ring {
    Ring::new().balance_factor(1.25).load_signal(LoadSignal::Occupancy)
}

async fn plain(fleet: &Fleet, keys: Keys) -> Callers {
    Callers::new(fleet, once(builder(fleet, Ring::new()).hedge(Hedge::disabled())), keys, 0).await
}

async fn cache_aware(fleet: &Fleet, clients: usize, keys: Keys) -> Callers {
    let builders = repeat_with(|| builder(fleet, Ring::cache_aware())).take(clients);
    Callers::new(fleet, builders, keys, clients as u64).await
}

async fn measure(name: &str, mut callers: Callers, warm_up: usize, seconds: usize) -> Tally {
    callers.run(warm_up).await;
    let tally = callers.run(seconds).await;
    println!(
        "{name}: {:.1}% misses, busiest {:.2} × the mean",
        tally.miss_percent,
        tally.busiest()
    );
    assert_eq!(tally.failures, 0, "{name}");
    tally
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn even_keys_keep_their_hits() {
    let fleet = warm_fleet(6, 40).await;
    let usual = measure("plain ring", plain(&fleet, Keys::Even).await, 1, 8).await.miss_percent;

    for (name, ring, points) in
        [("cache-aware", Ring::cache_aware(), 1), ("occupancy", occupancy(), 3)]
    {
        let callers = Callers::new(&fleet, once(builder(&fleet, ring)), Keys::Even, points).await;
        assert!(measure(name, callers, 2, 8).await.miss_percent <= usual + points as f64);
    }
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn uneven_keys_are_spread_and_keep_their_hits() {
    for keys in [Keys::Zipf, Keys::Hot] {
        let (fleet, name) = (warm_fleet(6, 40).await, format!("{keys:?}"));
        let usual = measure(&format!("{name}, plain ring"), plain(&fleet, keys).await, 1, 6).await;
        for (clients, warm_up, seconds) in [(1, 2, 6), (10, 4, 6), (100, 20, 10)] {
            let callers = cache_aware(&fleet, clients, keys).await;
            let tally =
                measure(&format!("{name}, {clients} clients"), callers, warm_up, seconds).await;
            assert!(tally.busiest() <= 1.35 && tally.miss_percent <= usual.miss_percent + 2.0);
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx, and an optimised build: run tests/interop/run many_caches"]
async fn a_hundred_caches_share_the_load_and_keep_their_hits() {
    const RATE: usize = 40;
    // The connections of a hundred clients would take over 20,000 descriptors.
    for (keys, client_counts) in
        [(Keys::Even, &[1][..]), (Keys::Zipf, &[1, 10]), (Keys::Hot, &[1, 10])]
    {
        let fleet = warm_fleet(100, 40).await;
        let callers = plain(&fleet, keys).await.batches_per_second(RATE);
        let usual = measure(&format!("{keys:?}, plain ring"), callers, 1, 10).await.miss_percent;

        let callers = Callers::new(&fleet, once(builder(&fleet, occupancy())), keys, 3).await;
        let tally =
            measure(&format!("{keys:?}, occupancy"), callers.batches_per_second(RATE), 4, 10).await;
        assert!(tally.miss_percent <= usual + 3.0);

        for &clients in client_counts {
            let callers = cache_aware(&fleet, clients, keys).await.batches_per_second(RATE);
            // Each client needs a hundred requests for each cache to see how they are spread.
            let warm_up = 10 + 100 * clients / RATE;
            let tally =
                measure(&format!("{keys:?}, {clients} clients"), callers, warm_up, 50).await;
            match keys {
                Keys::Even => assert!(tally.miss_percent <= usual + 1.0),
                _ => assert!(tally.busiest() <= 1.35 && tally.miss_percent <= usual + 2.0),
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn a_saturated_cache_gives_up_some_keys_for_good() {
    let mut fleet = warm_fleet(6, 40).await;
    fleet.restart(0, "limit_req zone=slow burst=10000;").await;
    let (mut callers, mut shares) = (cache_aware(&fleet, 1, Keys::Even).await, Vec::new());
    for _ in 0..15 {
        assert_eq!(callers.run(2).await.failures, 0);
        shares.push(callers.stats().nodes[0].offloaded_share);
    }
    println!("share of its keys moved, every 2 s: {shares:.2?}");
    assert!(shares.is_sorted() && (0.1..0.9).contains(&shares[14]));
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn an_empty_cache_is_not_ejected_and_gets_its_share() {
    for miss_ms in [10, 1_000] {
        let mut fleet = warm_fleet(6, miss_ms).await;
        let fading = builder(&fleet, Ring::cache_aware())
            .fade_in(FadeIn::new().duration(Duration::from_secs(4)));
        let mut callers = Callers::new(&fleet, once(fading), Keys::Even, 1).await;
        callers.run(3).await;
        let (during, ()) = tokio::join!(callers.run(9), async {
            fleet.add().await;
            fleet.restart(0, "").await;
        });
        let after = callers.run(3).await;
        println!("misses of {miss_ms} ms: loads of {:.2?} × the mean", after.loads);
        assert_eq!((during.ejections + after.ejections, during.failures + after.failures), (0, 0));
        assert!(after.loads[0] > 0.75 && after.loads[6] > 0.75);
    }
}

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn a_rolling_restart_fails_no_read() {
    for is_plain in [true, false] {
        let mut fleet = warm_fleet(6, 40).await;
        let mut callers = if is_plain {
            plain(&fleet, Keys::Zipf).await
        } else {
            cache_aware(&fleet, 1, Keys::Zipf).await
        };
        callers.run(2).await;
        let (tally, ()) = tokio::join!(callers.run(18), async {
            for index in 0..6 {
                fleet.restart(index, "").await;
                tokio::time::sleep(Duration::from_millis(2_500)).await;
            }
        });
        let name = if is_plain { "plain ring" } else { "cache-aware" };
        println!("{name}: the origin's peak is {} a second", tally.peak_fetches_per_second);
        assert_eq!(tally.failures, 0);
    }
}
