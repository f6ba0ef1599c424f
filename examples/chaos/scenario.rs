//! The faults, and an open-loop load that measures any client under them.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alternator_lb::testing::{Fault, TestCluster};
use hdrhistogram::Histogram;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

pub const TABLE: &str = "items";
pub const KEY: &str = "id";
pub const NODES: usize = 5;
pub const READS_PER_SECOND: u32 = 2_000;
/// A read that has no answer by then counts as failed.
pub const PATIENCE: Duration = Duration::from_secs(8);
const WARM_UP: Duration = Duration::from_secs(1);
const POISONED_KEY: &str = "poisoned";
const SLOW_KEY: &str = "slow";

/// A client under test.
pub trait Reader: Send + Sync + 'static {
    /// Gets the item with this key from [`TABLE`], and says whether that worked.
    fn read(&self, key: &str) -> impl Future<Output = bool> + Send;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scenario {
    Healthy,
    Killed(usize),
    OneNode(Fault),
    RollingRestart,
    /// Followed by a second of load after they recover.
    AllFailing,
    /// 1% of reads take 400 ms, and 1% hit a partition that always gives 500.
    BadRequests,
}

pub const SCENARIOS: [Scenario; 12] = [
    Scenario::Healthy,
    Scenario::Killed(1),
    Scenario::Killed(2),
    Scenario::Killed(4),
    Scenario::OneNode(Fault::Hung),
    Scenario::OneNode(Fault::Stalled),
    Scenario::OneNode(Fault::Slow(Duration::from_millis(50))),
    Scenario::OneNode(Fault::InternalError),
    Scenario::OneNode(Fault::Shedding),
    Scenario::RollingRestart,
    Scenario::AllFailing,
    Scenario::BadRequests,
];

/// What was seen from the moment of the fault on.
#[derive(Debug)]
pub struct Measurement {
    pub reads: u64,
    pub failed: u64,
    /// Reads of the partition that always fails.
    pub doomed: u64,
    pub failed_after_recovery: u64,
    pub p99: Duration,
    pub max: Duration,
    /// Requests that the nodes received, per read.
    pub attempts: f64,
    /// The smallest part of them that any node got.
    pub least_share: f64,
}

impl Scenario {
    pub fn name(self) -> String {
        match self {
            Self::Healthy => "No fault".to_owned(),
            Self::Killed(1) => "1 node killed".to_owned(),
            Self::Killed(count) => format!("{count} nodes killed"),
            Self::OneNode(Fault::Hung) => "1 node hung".to_owned(),
            Self::OneNode(Fault::Stalled) => "1 node hung, probes pass".to_owned(),
            Self::OneNode(Fault::Slow(delay)) => format!("1 node {} ms slow", delay.as_millis()),
            Self::OneNode(Fault::InternalError) => "1 node answers 500".to_owned(),
            Self::OneNode(fault) => format!("1 node {fault:?}").to_lowercase(),
            Self::RollingRestart => "Rolling restart".to_owned(),
            Self::AllFailing => "All nodes answer 500".to_owned(),
            Self::BadRequests => "1% slow, 1% poisoned".to_owned(),
        }
    }

    /// Runs the scenario for `duration` against the client that `connect` makes from a seed URL.
    /// The cluster runs on `servers`, and the client on the current runtime.
    pub async fn measure<R: Reader>(
        self,
        duration: Duration,
        servers: &Handle,
        connect: impl AsyncFnOnce(String) -> io::Result<R>,
    ) -> io::Result<Measurement> {
        let cluster = TestCluster::builder().nodes(NODES).table(TABLE, KEY).start();
        let cluster = Arc::new(servers.spawn(cluster).await??);
        let reader = Arc::new(connect(cluster.seed()).await?);

        // The fault strikes in mid-stream, with requests on the wire.
        let (faulty, servers) = (Arc::clone(&cluster), servers.clone());
        let strike = move || servers.spawn(self.inflict(faulty, duration));
        let (earlier, reads, fault) = self.offer_load(&reader, duration, strike).await?;
        fault.await??;
        let (failed, latencies) = tally(reads).await?;
        // Those that were on the wire when the fault struck count too.
        let failed = failed + tally(earlier).await?.0;
        let received = cluster.requests();
        let total = received.iter().sum::<u64>() as f64;

        let mut failed_after_recovery = 0;
        if self == Self::AllFailing {
            cluster.nodes().iter().for_each(|node| node.clear_fault());
            let pacer = Pacer::new(&reader, Self::Healthy);
            let reads =
                tokio::task::spawn_blocking(move || pacer.run(Instant::now(), WARM_UP)).await?;
            failed_after_recovery = tally(reads).await?.0;
        }
        Ok(Measurement {
            reads: latencies.len(),
            failed,
            doomed: self.keys(duration).filter(|key| key == POISONED_KEY).count() as u64,
            failed_after_recovery,
            p99: Duration::from_micros(latencies.value_at_quantile(0.99)),
            max: Duration::from_micros(latencies.max()),
            attempts: total / latencies.len() as f64,
            least_share: received.iter().min().map_or(0.0, |&least| least as f64 / total),
        })
    }

    async fn offer_load<R: Reader, T: Send + 'static>(
        self,
        reader: &Arc<R>,
        duration: Duration,
        strike: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<(Vec<Read>, Vec<Read>, T)> {
        let (warm_up, load) = (Pacer::new(reader, Self::Healthy), Pacer::new(reader, self));
        let pace = move || {
            let start = Instant::now();
            let earlier = warm_up.run(start, WARM_UP);
            let fault = strike();
            (earlier, load.run(start + WARM_UP, duration), fault)
        };
        Ok(tokio::task::spawn_blocking(pace).await?)
    }

    async fn inflict(self, cluster: Arc<TestCluster>, duration: Duration) -> io::Result<()> {
        cluster.reset_counts();
        let nodes = cluster.nodes();
        match self {
            Self::Healthy => {}
            // The seed is the first to go.
            Self::Killed(count) => {
                for node in &nodes[..count] {
                    node.kill().await;
                }
            }
            Self::OneNode(fault) => nodes[0].set_fault(fault),
            Self::RollingRestart => {
                let half_turn = duration / (2 * NODES as u32);
                for node in nodes {
                    node.kill().await;
                    tokio::time::sleep(half_turn).await;
                    node.restart().await?;
                    tokio::time::sleep(half_turn).await;
                }
            }
            Self::AllFailing => nodes.iter().for_each(|node| node.set_fault(Fault::InternalError)),
            Self::BadRequests => {
                cluster.on_request(|request| match request.json()["Key"][KEY]["S"].as_str()? {
                    POISONED_KEY => Some(Fault::InternalError),
                    key => {
                        key.starts_with(SLOW_KEY).then_some(Fault::Slow(Duration::from_millis(400)))
                    }
                })
            }
        }
        Ok(())
    }

    fn keys(self, duration: Duration) -> impl Iterator<Item = String> {
        let reads = (duration.as_secs_f64() * f64::from(READS_PER_SECOND)) as u32;
        (0..reads).map(move |read| match (self, read % 100) {
            (Self::BadRequests, 33) => format!("{SLOW_KEY}-{read}"),
            (Self::BadRequests, 66) => POISONED_KEY.to_owned(),
            _ => format!("item-{read}"),
        })
    }
}

/// Whether a read worked, and how long after it was due.
type Read = JoinHandle<(bool, Duration)>;

/// Starts reads on schedule, however many are still waiting. It has a thread of its own, since
/// Tokio's timers are too coarse.
struct Pacer<R> {
    reader: Arc<R>,
    scenario: Scenario,
    runtime: Handle,
}

impl<R: Reader> Pacer<R> {
    fn new(reader: &Arc<R>, scenario: Scenario) -> Self {
        Self { reader: Arc::clone(reader), scenario, runtime: Handle::current() }
    }

    fn run(&self, start: Instant, duration: Duration) -> Vec<Read> {
        let start_read = |(number, key): (u32, String)| {
            let due = start + Duration::from_secs(1) * number / READS_PER_SECOND;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let reader = Arc::clone(&self.reader);
            self.runtime.spawn(async move {
                let worked = tokio::time::timeout(PATIENCE, reader.read(&key)).await;
                (worked == Ok(true), due.elapsed())
            })
        };
        (0..).zip(self.scenario.keys(duration)).map(start_read).collect()
    }
}

/// The number of failed reads, and every read's latency in microseconds.
async fn tally(reads: Vec<Read>) -> io::Result<(u64, Histogram<u64>)> {
    let mut latencies = Histogram::new(3).map_err(io::Error::other)?;
    let mut failed = 0;
    for read in reads {
        let (worked, latency) = read.await?;
        failed += u64::from(!worked);
        latencies.record(latency.as_micros() as u64).map_err(io::Error::other)?;
    }
    Ok((failed, latencies))
}

impl Measurement {
    /// The targets that this misses, given the same client's p99 without a fault.
    pub fn misses(&self, scenario: Scenario, healthy_p99: Duration) -> Vec<&'static str> {
        let no_failures = (self.failed == self.doomed, "failed reads");
        let p99 = (self.p99 <= 3 * healthy_p99 + Duration::from_millis(5), "p99");
        let targets = match scenario {
            Scenario::Healthy => vec![no_failures],
            Scenario::OneNode(Fault::Hung | Fault::Stalled) => {
                vec![no_failures, p99, (self.max < Duration::from_millis(250), "maximum")]
            }
            Scenario::Killed(_) | Scenario::OneNode(_) | Scenario::RollingRestart => {
                vec![no_failures, p99]
            }
            Scenario::AllFailing => vec![
                (self.attempts <= 1.25, "attempts"),
                (self.failed_after_recovery == 0, "recovery"),
            ],
            Scenario::BadRequests => {
                // A ring's own shares of five nodes differ by this much.
                vec![
                    no_failures,
                    (self.attempts < 1.05, "attempts"),
                    (self.least_share >= 0.15, "share"),
                ]
            }
        };
        targets.into_iter().filter(|(is_met, _)| !is_met).map(|(_, name)| name).collect()
    }
}
