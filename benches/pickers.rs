//! The cost of choosing a node, beside two other Rust rings.
//!
//! `lookup` compares like with like: a key in, its owner out. `pick` is what a request pays for
//! each strategy: the choice, the health check, and the lease from start to finish.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};

use alternator_lb::{
    Balancer, Endpoint, FadeIn, LeastLatency, LeastLoaded, LoadSignal, Outcome, Ring, RoundRobin,
    Zones,
};
use criterion::{Bencher, BenchmarkId, Criterion, criterion_group, criterion_main};
use pingora_ketama::{Bucket, Continuum};

const FLEET_SIZES: [u16; 4] = [3, 10, 100, 1_000];
/// Our default, and what `hashring` is given. `pingora-ketama` always uses 160.
const POINTS_PER_NODE: u16 = 100;
/// Too many for the branch predictor to learn.
const KEYS: usize = 1 << 14;

/// Nothing is sent to these.
fn addresses(count: u16) -> impl Iterator<Item = SocketAddr> {
    (0..count).map(|index| SocketAddr::from((Ipv4Addr::LOCALHOST, 10_000 + index)))
}

fn endpoints(count: u16) -> Vec<Endpoint> {
    let zones = ["a", "b", "c"].into_iter().cycle();
    let endpoint = |(address, zone)| {
        let endpoint: Endpoint = format!("http://{address}").parse().unwrap();
        endpoint.with_zone(zone)
    };
    addresses(count).zip(zones).map(endpoint).collect()
}

fn over_keys<T>(mut choose: impl FnMut(&str) -> T) -> impl FnMut(&mut Bencher<'_>) {
    let keys: Vec<_> = (0..KEYS).map(|key| format!("product-{key:08}")).collect();
    move |bencher| {
        let mut next = 0;
        bencher.iter(|| {
            next = (next + 1) % KEYS;
            choose(black_box(&keys[next]))
        });
    }
}

fn lookup(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("lookup");
    for size in FLEET_SIZES {
        let id = |name| BenchmarkId::new(name, size);

        let nodes = endpoints(size);
        let ours = Ring::new().layout(&nodes);
        let owner = |key: &str| ours.owner(key).map(|index| &nodes[index]);
        group.bench_function(id("alternator-lb"), over_keys(owner));

        let buckets: Vec<_> = addresses(size).map(|node| Bucket::new(node, 1)).collect();
        let ketama = Continuum::new(&buckets);
        let owner = |key: &str| ketama.node(key.as_bytes());
        group.bench_function(id("pingora-ketama"), over_keys(owner));

        let mut hashring = hashring::HashRing::new();
        let points = |node| (0..POINTS_PER_NODE).map(move |point| (node, point));
        hashring.batch_add(addresses(size).flat_map(points).collect());
        group.bench_function(id("hashring"), over_keys(|key| hashring.get(&key)));
    }
    group.finish();
}

fn pick(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut group = criterion.benchmark_group("pick");
    for size in FLEET_SIZES {
        let builder = || Balancer::builder(endpoints(size));
        let bounded = || Ring::new().balance_factor(1.25);
        let by_occupancy = || builder().strategy(bounded().load_signal(LoadSignal::Occupancy));
        let with_ramps = by_occupancy().fade_in(FadeIn::new()).zones(Zones::prefer("a"));
        for (name, builder) in [
            ("round-robin", builder().strategy(RoundRobin::new())),
            ("least-latency", builder().strategy(LeastLatency::new())),
            ("least-loaded", builder().strategy(LeastLoaded::new())),
            ("ring", builder().strategy(Ring::new())),
            ("ring-in-flight", builder().strategy(bounded())),
            ("ring-occupancy", by_occupancy()),
            ("ring-occupancy-fade-in-zones", with_ramps),
        ] {
            let balancer = runtime.block_on(builder.connect()).unwrap();
            let request = |key: &str| balancer.pick(key).unwrap().finish(Outcome::Success);
            group.bench_function(BenchmarkId::new(name, size), over_keys(request));
        }
    }
    group.finish();
}

criterion_group!(benches, lookup, pick);
criterion_main!(benches);
