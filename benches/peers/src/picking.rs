//! Choosing a node, with no I/O.

use std::collections::VecDeque;
use std::hint::black_box;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use alternator_lb::{Balancer, Lease, NodeState, Outcome, Ring};
use anyhow::{Result, ensure};
use pingora_ketama::{Bucket, Continuum};
use tokio::runtime::Runtime;
use xxhash_rust::xxh64::xxh64;

use crate::contest::{Contender, Contest};
use crate::machine::{self, Machine, cpu_time};
use crate::report::Target;
use crate::workload::{addresses, endpoints};

/// Operations between looks at the clock, and between the monitor's chances to run.
const BATCH: usize = 4096;
/// The requests that a busy process has in flight.
const HELD: usize = 256;

/// More than stay in the fastest cache, and of mixed lengths, as real keys are.
pub static KEYS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    let key = |_| (0..random.usize(14..=18)).map(|_| random.alphanumeric()).collect();
    (0..65_536).map(key).collect()
});

pub fn lookup() -> Result<Contest> {
    let method = "`Ring::layout(..).owner(key)` and pingora-ketama's `Continuum::node(key)`, by \
        number of nodes, each with its default points per node: 100 and 160. The keys are 65,536 \
        of 14 to 18 bytes, and hashing is included.";
    let mut contest = Contest::new("Ring lookup", method, &["CPU ns"]);
    contest.enter("xxhash64", each_key(|key| xxh64(key, 0)));
    for nodes in [100, 1000] {
        let (ours, theirs) = (format!("ring-{nodes}"), format!("ketama-{nodes}"));
        let ring = Ring::new().layout(&endpoints(nodes)?);
        contest.enter(&ours, each_key(move |key| ring.owner(key)));
        contest.enter(&theirs, ketama_lookup(nodes));
        contest.ratio(theirs, &ours, Target::AtLeast(2.0));
        contest.ratio(ours, "xxhash64", Target::AtMost(1.4));
    }
    Ok(contest)
}

pub fn pick() -> Result<Contest> {
    let method = format!(
        "`Balancer::pick` and `Lease::finish` on a ring with a balance factor of 1.25, by number \
         of nodes, on the real clock. The health monitor shares the core, and its time is \
         included. `held` keeps {HELD} leases in flight, and finishes the oldest. `cache-aware` \
         is `Ring::cache_aware()`."
    );
    let mut contest = Contest::new("A whole pick and release", method, &["CPU ns"]);
    contest.enter("ketama-100", ketama_lookup(100));
    for (name, held) in [("pick", 0), ("held", HELD)] {
        for nodes in [100, 10, 1000] {
            contest.enter(
                format!("{name}-{nodes}"),
                Picks::new(bounded_ring(), nodes, held, Timing::Cpu)?,
            );
        }
    }
    contest.enter("cache-aware-100", Picks::new(Ring::cache_aware(), 100, 0, Timing::Cpu)?);
    contest.ratio("cache-aware-100", "ketama-100", Target::AtMost(3.0));
    contest.ratio("pick-100", "ketama-100", Target::AtMost(3.0));
    contest.ratio("pick-1000", "pick-10", Target::AtMost(1.5));
    contest.ratio("held-100", "ketama-100", Target::None);
    contest.ratio("held-1000", "held-10", Target::AtMost(1.5));
    Ok(contest)
}

pub fn pick_from_two_threads(machine: Machine) -> Result<Contest> {
    let method = "The same pick and release on one balancer, from one thread and from two on a \
        core each. Elapsed time is divided by the picks of all threads, so a ratio above 1 means \
        that total throughput fell.";
    let mut contest = Contest::new("Picks from two threads", method, &["Elapsed ns"]);
    for (name, nodes, held, target) in [
        ("pick", 100, 0, Target::AtMost(1.0)),
        ("pick", 5, 0, Target::None),
        ("held", 100, HELD, Target::AtMost(1.0)),
    ] {
        let [one, two] = ["one-thread", "two-threads"].map(|how| format!("{name}-{nodes}-{how}"));
        contest.enter(&one, Picks::new(bounded_ring(), nodes, held, Timing::Elapsed)?);
        contest.enter(&two, Picks::new(bounded_ring(), nodes, held, Timing::TwoThreads(machine))?);
        contest.ratio(two, one, target);
    }
    Ok(contest)
}

pub fn bounded_ring() -> Ring {
    Ring::new().balance_factor(1.25)
}

pub fn buckets(nodes: usize) -> Vec<Bucket> {
    addresses(nodes).map(|address| Bucket::new(address, 1)).collect()
}

fn ketama_lookup(nodes: usize) -> impl Contender {
    let continuum = Continuum::new(&buckets(nodes));
    each_key(move |key| continuum.node(key))
}

fn each_key<T>(look_up: impl Fn(&[u8]) -> T) -> impl Contender {
    move |time| {
        let (start, mut count) = (cpu_time(), 0);
        for batch in batches(time, 0) {
            for key in batch {
                black_box(look_up(key.as_bytes()));
            }
            count += BATCH;
        }
        Ok((cpu_time() - start).as_nanos() as f64 / count as f64)
    }
}

/// The keys from `offset` on, over and over, until `time` has passed.
fn batches(time: Duration, offset: usize) -> impl Iterator<Item = &'static [String]> {
    let mut all = KEYS.chunks(BATCH).cycle().skip(offset / BATCH);
    let end = Instant::now() + time;
    all.next().into_iter().chain(all.take_while(move |_| Instant::now() < end))
}

#[derive(Clone, Copy)]
enum Timing {
    Cpu,
    Elapsed,
    TwoThreads(Machine),
}

struct Picks {
    balancer: Balancer,
    runtime: Runtime,
    /// By each thread.
    held: usize,
    timing: Timing,
    total: usize,
}

impl Picks {
    fn new(ring: Ring, nodes: usize, held: usize, timing: Timing) -> Result<Self> {
        let runtime = machine::runtime()?;
        let builder = Balancer::builder(endpoints(nodes)?).strategy(ring);
        let balancer = runtime.block_on(builder.connect())?;
        Ok(Self { balancer, runtime, held, timing, total: 0 })
    }

    /// Picks on the runtime's thread, where the monitor runs between batches.
    fn beside_the_monitor(&self, time: Duration) -> Result<usize> {
        self.runtime.block_on(async {
            let mut flight = Flight::new(self);
            for batch in batches(time, 0) {
                flight.pick_each(batch)?;
                tokio::task::yield_now().await;
            }
            Ok(flight.land())
        })
    }

    fn on_two_threads(&self, time: Duration, machine: Machine) -> Result<usize> {
        let second = || {
            let mut flight = Flight::new(self);
            batches(time, KEYS.len() / 2).try_for_each(|batch| flight.pick_each(batch))?;
            Ok(flight.land())
        };
        let (first, second) = machine.on_two_threads(|| self.beside_the_monitor(time), second);
        Ok(first? + second?)
    }
}

impl Contender for Picks {
    fn turn(&mut self, time: Duration) -> Result<Vec<f64>> {
        let (start, cpu) = (Instant::now(), cpu_time());
        let (count, spent) = match self.timing {
            Timing::Cpu => (self.beside_the_monitor(time)?, cpu_time() - cpu),
            Timing::Elapsed => (self.beside_the_monitor(time)?, start.elapsed()),
            Timing::TwoThreads(machine) => (self.on_two_threads(time, machine)?, start.elapsed()),
        };
        self.total += count;
        Ok(vec![spent.as_nanos() as f64 / count as f64])
    }

    fn verify(&self) -> Result<String> {
        let stats = self.balancer.stats();
        let counted: u64 = stats.nodes.iter().map(|node| node.requests).sum();
        ensure!(
            counted == self.total as u64,
            "the balancer counted {counted} of {} picks",
            self.total
        );
        ensure!(stats.nodes.iter().all(|node| node.requests > 0), "a node was never picked");
        ensure!(stats.nodes.iter().any(|node| node.latency.is_some()), "the monitor never ran");
        let healthy = stats.nodes.iter().filter(|node| node.state == NodeState::Healthy).count();
        let hops = stats.ring_hops as f64 / counted as f64;
        Ok(format!("{healthy} nodes healthy; {hops:.2} hops a pick"))
    }
}

/// One thread's leases.
struct Flight<'a> {
    picks: &'a Picks,
    leases: VecDeque<Lease>,
    count: usize,
}

impl<'a> Flight<'a> {
    fn new(picks: &'a Picks) -> Self {
        Self { picks, leases: VecDeque::with_capacity(picks.held + 1), count: 0 }
    }

    fn pick_each(&mut self, keys: &[String]) -> Result<()> {
        let Picks { balancer, held, .. } = self.picks;
        for key in keys {
            let lease = balancer.pick(key)?;
            black_box(lease.endpoint());
            if *held == 0 {
                lease.finish(Outcome::Success);
                continue;
            }
            self.leases.push_back(lease);
            if self.leases.len() > *held
                && let Some(oldest) = self.leases.pop_front()
            {
                oldest.finish(Outcome::Success);
            }
        }
        self.count += keys.len();
        Ok(())
    }

    /// Leases that were kept until the next turn would make their nodes look hung.
    fn land(self) -> usize {
        self.leases.into_iter().for_each(|lease| lease.finish(Outcome::Success));
        self.count
    }
}
