//! What a run records.

use std::ops::Range;

use crate::model::{PODS, SCALED_PODS};

pub const SAMPLES_PER_SECOND: u32 = 4;
/// Walks of this many hops or more are counted together.
pub const MANY_HOPS: usize = 15;

/// The counts of one stretch of time.
#[derive(Clone)]
pub struct Sample {
    pub misses: u64,
    pub timeouts: u64,
    pub local: u64,
    pub at_owner: u64,
    /// Requests to a new pod for a key that is not its own.
    pub strays: u64,
    pub by_hops: [u64; MANY_HOPS + 1],
    pub by_pod: [u64; SCALED_PODS],
    /// The time for which each pod's workers were busy.
    pub work: [u64; SCALED_PODS],
}

impl Sample {
    pub const EMPTY: Self = Self {
        misses: 0,
        timeouts: 0,
        local: 0,
        at_owner: 0,
        strays: 0,
        by_hops: [0; _],
        by_pod: [0; _],
        work: [0; _],
    };

    fn plus(mut self, other: &Self) -> Self {
        let add = |sums: &mut [u64], counts: &[u64]| {
            sums.iter_mut().zip(counts).for_each(|(sum, n)| *sum += n);
        };
        self.misses += other.misses;
        self.timeouts += other.timeouts;
        self.local += other.local;
        self.at_owner += other.at_owner;
        self.strays += other.strays;
        add(&mut self.by_hops, &other.by_hops);
        add(&mut self.by_pod, &other.by_pod);
        add(&mut self.work, &other.work);
        self
    }

    /// `count` as a percentage of all requests.
    pub fn percent(&self, count: u64) -> f64 {
        100.0 * count as f64 / self.by_hops.iter().sum::<u64>() as f64
    }

    pub fn miss_percent(&self) -> f64 {
        self.percent(self.misses)
    }

    pub fn local_percent(&self) -> f64 {
        self.percent(self.local)
    }

    pub fn hops_percentile(&self, percentile: f64) -> f64 {
        let covers = |&hops: &usize| self.percent(self.by_hops[..=hops].iter().sum()) >= percentile;
        (0..MANY_HOPS).find(covers).unwrap_or(MANY_HOPS) as f64
    }
}

/// The first 100 pods' `counts` as multiples of their mean, highest first.
pub fn relative_to_mean(counts: &[u64]) -> Vec<f64> {
    let counts = &counts[..PODS];
    let mean = counts.iter().sum::<u64>() as f64 / PODS as f64;
    let mut ratios: Vec<_> = counts.iter().map(|&count| count as f64 / mean).collect();
    ratios.sort_by(|a, b| b.total_cmp(a));
    ratios
}

#[derive(Clone)]
pub struct Trace {
    pub samples: Vec<Sample>,
    /// The second at which the scenario's event happened.
    pub event: u32,
}

impl Trace {
    pub fn end(&self) -> u32 {
        self.samples.len() as u32 / SAMPLES_PER_SECOND
    }

    pub fn during(&self, seconds: Range<u32>) -> Sample {
        let index = |second: u32| (second.min(self.end()) * SAMPLES_PER_SECOND) as usize;
        let samples = &self.samples[index(seconds.start)..index(seconds.end)];
        samples.iter().fold(Sample::EMPTY, Sample::plus)
    }

    pub fn second(&self, second: u32) -> Sample {
        self.during(second..second + 1)
    }

    pub fn after_event(&self) -> Sample {
        self.during(self.event..self.end())
    }

    /// The highest value of `measure` in any one second from the event on.
    pub fn peak(&self, measure: impl Fn(&Sample) -> f64) -> f64 {
        (self.event..self.end())
            .map(|second| measure(&self.second(second)))
            .fold(f64::MIN, f64::max)
    }
}
