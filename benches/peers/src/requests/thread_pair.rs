//! Two threads with a core and a runtime each, which share one client or have one each.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::runtime::Runtime;

use super::load::{Load, Worker};
use crate::machine::{self, Machine, cpu_time};

pub const IN_FLIGHT_ON_TWO_THREADS: usize = 256;

pub struct ThreadPair {
    machine: Machine,
    loads: [Load; 2],
    runtimes: [Runtime; 2],
}

/// What both threads have done in one turn.
pub struct Totals {
    pub requests: f64,
    pub elapsed: Duration,
    pub cpu: Duration,
}

impl ThreadPair {
    pub fn new<W: Worker + Clone>(
        machine: Machine,
        is_shared: bool,
        connect: impl AsyncFn() -> Result<W>,
    ) -> Result<Self> {
        let runtimes = [machine::runtime()?, machine::runtime()?];
        let first = runtimes[0].block_on(connect())?;
        let second = if is_shared { first.clone() } else { runtimes[1].block_on(connect())? };
        let loads = [first, second].map(|it| Load::new(vec![it; IN_FLIGHT_ON_TWO_THREADS / 2]));
        Ok(Self { machine, loads, runtimes })
    }

    pub fn run(&mut self, time: Duration) -> Result<Totals> {
        let Self { machine, loads: [first, second], runtimes } = self;
        let (start, cpu) = (Instant::now(), cpu_time());
        let (here, there) = machine
            .on_two_threads(|| first.run(&runtimes[0], time), || second.run(&runtimes[1], time));
        let requests = (here?.requests + there?.requests) as f64;
        Ok(Totals { requests, elapsed: start.elapsed(), cpu: cpu_time() - cpu })
    }
}
