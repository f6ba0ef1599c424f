//! A pod: a cache, some workers, and a queue in front of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use crate::cache::Cache;
use crate::model::{Key, Micros, TIMEOUT};

pub struct Pod {
    pub cache: Cache,
    /// The mean time for which a request holds a worker.
    pub work: Micros,
    /// When it takes connections again after a restart.
    pub starts_at: Micros,
    /// When each worker is next free.
    workers: BinaryHeap<Reverse<Micros>>,
}

pub struct Service {
    pub hit: bool,
    pub wait: Micros,
    pub work: Micros,
}

impl Pod {
    pub fn new(cache: Cache, workers: usize, work: Micros) -> Self {
        Self { cache, work, starts_at: 0, workers: vec![Reverse(0); workers].into() }
    }

    /// `None` if the request times out in the queue. A miss does not cache the key, since the
    /// origin has yet to answer.
    pub fn serve(&mut self, key: Key, now: Micros, rng: &mut Rng) -> Option<Service> {
        let mut worker = self.workers.peek_mut()?;
        let wait = worker.0.saturating_sub(now);
        if wait >= TIMEOUT {
            return None;
        }
        let work = (-(1.0 - rng.f32()).ln() * self.work as f32) as Micros;
        *worker = Reverse(now + wait + work);
        Some(Service { hit: self.cache.get(key), wait, work })
    }

    pub fn freeze_until(&mut self, time: Micros) {
        self.workers = vec![Reverse(time); self.workers.len()].into();
    }

    pub fn restart(&mut self, cache: Cache, starts_at: Micros) {
        (self.cache, self.starts_at) = (cache, starts_at);
        self.freeze_until(self.starts_at);
    }
}
