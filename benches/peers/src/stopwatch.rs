//! Times a thread's working and sleeping, and leaves out what the machine takes from it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::machine::thread_cpu_time;

pub struct Stopwatch {
    statistics: File,
    last: Reading,
}

struct Reading {
    at: Instant,
    cpu: Duration,
    schedule: Schedule,
}

#[derive(PartialEq)]
struct Schedule {
    /// Spent ready to run, while the core was given to another thread.
    queued: Duration,
    /// How often the thread has been put on a core.
    turns: u64,
}

impl Stopwatch {
    pub fn start() -> Result<Self> {
        let path = "/proc/thread-self/schedstat";
        let statistics = File::open(path).with_context(|| format!("cannot read {path}"))?;
        Ok(Self { last: Reading::take(&statistics)?, statistics })
    }

    /// The time since the last lap. Sleeping, as on a lock, counts.
    pub fn lap(&mut self) -> Result<Duration> {
        let before = std::mem::replace(&mut self.last, Reading::take(&self.statistics)?);
        let now = &self.last;
        // A thread that kept its core did not sleep. Any other time went to the hypervisor.
        if now.schedule.turns == before.schedule.turns {
            return Ok(now.cpu - before.cpu);
        }
        Ok((now.at - before.at).saturating_sub(now.schedule.queued - before.schedule.queued))
    }
}

impl Reading {
    fn take(statistics: &File) -> Result<Self> {
        loop {
            let schedule = Schedule::read(statistics)?;
            let reading = Self { at: Instant::now(), cpu: thread_cpu_time(), schedule };
            if reading.schedule == Schedule::read(statistics)? {
                return Ok(reading);
            }
        }
    }
}

impl Schedule {
    fn read(statistics: &File) -> Result<Self> {
        let mut line = [0; 64];
        let length = statistics.read_at(&mut line, 0)?;
        let mut fields = str::from_utf8(&line[..length])?.split_whitespace().skip(1);
        let mut next = || anyhow::Ok(fields.next().context("schedstat is too short")?.parse()?);
        let schedule = Self { queued: Duration::from_nanos(next()?), turns: next()? };
        ensure!(schedule.turns > 0, "this kernel keeps no scheduler statistics");
        Ok(schedule)
    }
}
