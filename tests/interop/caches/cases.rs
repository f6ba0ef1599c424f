//! The contenders, and the faults that a fleet of any size goes through.

use std::iter::{once, zip};
use std::time::{Duration, Instant};

use alternator_lb::{FadeIn, Hedge, LoadSignal, Ring};

use super::callers::{Callers, Keys, batches_per_second, builder, warm};
use super::fleet::Fleet;

pub async fn warm_fleet(caches: usize, miss_ms: u64) -> Fleet {
    let fleet = Fleet::start(caches).await;
    warm(&fleet, miss_ms).await;
    fleet
}

pub fn occupancy() -> Ring {
    Ring::new().balance_factor(1.25).load_signal(LoadSignal::Occupancy)
}

pub async fn plain(fleet: &Fleet, keys: Keys) -> Callers {
    Callers::new(fleet, once(builder(fleet, Ring::new()).hedge(Hedge::disabled())), keys, 0).await
}

pub async fn cache_aware(fleet: &Fleet, clients: usize, keys: Keys) -> Callers {
    // Several idle connections from each of a hundred clients to each of a hundred caches would
    // take over 20,000 descriptors.
    let is_crowded = clients * fleet.endpoints().len() > 1_000;
    let builders = (0..clients).map(|_| match builder(fleet, Ring::cache_aware()) {
        builder if is_crowded => builder.idle_timeout(Duration::from_secs(1)),
        builder => builder,
    });
    Callers::new(fleet, builders, keys, clients as u64).await
}

/// What a ring costs once it has settled.
pub struct Figures {
    pub miss_percent: f64,
    /// The most that one cache had of the processor time, and of the attempts, over the mean.
    pub most_work: f64,
    pub most_attempts: f64,
}

impl Figures {
    pub fn is_balanced(&self) -> bool {
        self.most_work <= 1.35 && self.most_attempts <= 1.35
    }
}

pub async fn measure(
    name: &str,
    fleet: &Fleet,
    mut callers: Callers,
    warm_up: usize,
    seconds: usize,
) -> Figures {
    callers.run(warm_up).await;
    let before = fleet.cpu_times();
    let tally = callers.run(seconds).await;
    let work: Vec<_> = zip(fleet.cpu_times(), before).map(|(now, before)| now - before).collect();
    let mean = work.iter().sum::<Duration>() / work.len() as u32;
    let most_work = work.iter().max().unwrap().div_duration_f64(mean);
    let (miss_percent, most_attempts) = (tally.miss_percent, tally.busiest());
    println!(
        "{name}: {miss_percent:.1}% misses, busiest {most_work:.2} × the mean in work and {most_attempts:.2} in attempts"
    );
    assert_eq!(tally.failures, 0, "{name}");
    Figures { miss_percent, most_work, most_attempts }
}

/// Reads a second. On a small machine, many clients fall short of the pace that is set.
async fn rate_of(mut callers: Callers, caches: usize) -> usize {
    const SECONDS: usize = 5;
    let start = Instant::now();
    callers.run(SECONDS).await;
    let reads = 100 * batches_per_second(caches) * SECONDS;
    (reads as f64 / start.elapsed().as_secs_f64()) as usize
}

/// Each run has a number of clients, and lasts for so many stretches of ten seconds.
pub async fn saturated_cache(caches: usize, runs: [(usize, usize); 3]) {
    for (clients, stretches) in runs {
        let mut fleet = warm_fleet(caches, 40).await;
        let rate = rate_of(cache_aware(&fleet, clients, Keys::Even).await, caches).await;
        fleet.restart(0, Some(rate / caches * 2 / 3)).await;
        let mut callers = cache_aware(&fleet, clients, Keys::Even).await;
        let (mut shares, mut loads) = (Vec::new(), Vec::new());
        for _ in 0..stretches {
            let tally = callers.run(10).await;
            assert_eq!(tally.failures, 0);
            shares.push(callers.offloaded_share(0));
            loads.push(tally.loads[0]);
        }
        println!(
            "{clients} clients, {rate}/s: keys moved {shares:.2?}, load {loads:.2?} × the mean"
        );
        // Keys also move with a node's share of the requests, which varies a little by chance.
        assert!(shares.is_sorted_by(|before, after| *after >= before - 0.02));
        assert!((0.1..0.9).contains(&shares[stretches - 1]));
        // An ejection would move keys too, and bring them back. The margin is for chance.
        assert!(loads.is_sorted_by(|before, after| *after <= before + 0.15));
    }
}

/// One cache joins and one restarts. Their loads are then measured for `seconds`.
pub async fn empty_caches(caches: usize, seconds: usize) {
    for miss_ms in [10, 1_000] {
        let mut fleet = warm_fleet(caches, miss_ms).await;
        let fading = builder(&fleet, Ring::cache_aware())
            .fade_in(FadeIn::new().duration(Duration::from_secs(4)));
        let mut callers = Callers::new(&fleet, once(fading), Keys::Even, 1).await;
        callers.run(3).await;
        let (during, ()) = tokio::join!(callers.run(9), async {
            fleet.add().await;
            fleet.restart(0, None).await;
        });
        let after = callers.run(seconds).await;
        let loads = [after.loads[0], after.loads[caches]];
        println!("misses of {miss_ms} ms: the empty caches end with {loads:.2?} × the mean");
        assert_eq!((during.ejections + after.ejections, during.failures + after.failures), (0, 0));
        assert!(loads.iter().all(|&load| load > 0.75));
    }
}

/// Each cache has `turn` to come back, before the next one stops.
pub async fn rolling_restart(caches: usize, turn: Duration) {
    for is_plain in [true, false] {
        let mut fleet = warm_fleet(caches, 40).await;
        let mut callers = if is_plain {
            plain(&fleet, Keys::Zipf).await
        } else {
            cache_aware(&fleet, 1, Keys::Zipf).await
        };
        callers.run(2).await;
        let seconds = (turn * caches as u32).as_secs() as usize;
        let (tally, ()) = tokio::join!(callers.run(seconds), async {
            for index in 0..caches {
                tokio::join!(fleet.restart(index, None), tokio::time::sleep(turn));
            }
        });
        let name = if is_plain { "plain ring" } else { "cache-aware" };
        println!("{name}: the origin's peak is {} a second", tally.peak_fetches_per_second);
        assert_eq!(tally.failures, 0);
    }
}
