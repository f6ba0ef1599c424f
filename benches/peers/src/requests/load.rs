//! The closed loop that drives every client.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::runtime::Runtime;

use crate::machine::cpu_time;
use crate::samples::Samples;
use crate::workload::{ITEMS, Item};

pub const CONCURRENCY: usize = 64;

/// What one task does, over and over.
pub trait Worker: Send + 'static {
    /// Makes one request about `item`, and checks the reply.
    fn request(&mut self, item: &'static Item) -> impl Future<Output = Result<()>> + Send;
}

pub struct Burst {
    pub requests: usize,
    pub elapsed: Duration,
    pub cpu: Duration,
    pub latency_micros: Samples,
}

/// The workers of one client. Their type is erased here, so that a request pays nothing for it.
pub struct Load(Box<Drive>);

type Drive = dyn FnMut(&Runtime, Duration) -> Result<Burst> + Send;

impl Load {
    pub fn shared(worker: impl Worker + Clone) -> Self {
        Self::new(vec![worker; CONCURRENCY])
    }

    pub fn new(workers: Vec<impl Worker>) -> Self {
        let stride = ITEMS.len() / workers.len();
        let lane = |(index, worker)| Lane { worker, next: index * stride, latencies: Vec::new() };
        let mut lanes: Vec<_> = workers.into_iter().enumerate().map(lane).collect();
        Self(Box::new(move |runtime, time| {
            let (start, cpu) = (Instant::now(), cpu_time());
            runtime.block_on(async {
                let tasks = lanes.drain(..).map(|lane| tokio::spawn(lane.run(start + time)));
                for task in Vec::from_iter(tasks) {
                    lanes.push(task.await??);
                }
                anyhow::Ok(())
            })?;
            let (elapsed, cpu) = (start.elapsed(), cpu_time() - cpu);
            let latencies = lanes.iter().flat_map(|lane| &lane.latencies);
            Ok(Burst {
                requests: latencies.clone().count(),
                elapsed,
                cpu,
                latency_micros: latencies.map(|time| time.as_secs_f64() * 1e6).collect(),
            })
        }))
    }

    /// Starts requests for `time`, and waits for the last of them.
    pub fn run(&mut self, runtime: &Runtime, time: Duration) -> Result<Burst> {
        self.0(runtime, time)
    }
}

struct Lane<W> {
    worker: W,
    next: usize,
    latencies: Vec<Duration>,
}

impl<W: Worker> Lane<W> {
    async fn run(mut self, end: Instant) -> Result<Self> {
        self.latencies.clear();
        let mut sent = Instant::now();
        loop {
            self.worker.request(&ITEMS[self.next]).await?;
            self.next = (self.next + 1) % ITEMS.len();
            let answered = Instant::now();
            self.latencies.push(answered - sent);
            if answered >= end {
                return Ok(self);
            }
            sent = answered;
        }
    }
}
