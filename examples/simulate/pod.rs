//! A pod: a cache, some workers, and a queue in front of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use crate::cache::Cache;
use crate::model::{HIT_TIME, Key, MISS_TIME, Micros, TIMEOUT, WORKERS};

pub struct Pod {
    pub cache: Cache,
    /// When each worker is next free.
    workers: BinaryHeap<Reverse<Micros>>,
}

pub struct Service {
    pub hit: bool,
    pub wait: Micros,
    pub work: Micros,
}

impl Pod {
    pub fn new(cache: Cache) -> Self {
        Self { cache, workers: vec![Reverse(0); WORKERS].into() }
    }

    /// `None` if the request times out in the queue.
    pub fn serve(&mut self, key: Key, now: Micros, rng: &mut Rng) -> Option<Service> {
        let mut worker = self.workers.peek_mut()?;
        let wait = worker.0.saturating_sub(now);
        if wait >= TIMEOUT {
            return None;
        }
        let hit = self.cache.touch(key);
        let mean = if hit { HIT_TIME } else { MISS_TIME };
        let work = (-(1.0 - rng.f32()).ln() * mean as f32) as Micros;
        *worker = Reverse(now + wait + work);
        Some(Service { hit, wait, work })
    }

    pub fn freeze_until(&mut self, time: Micros) {
        self.workers = vec![Reverse(time); WORKERS].into();
    }
}
