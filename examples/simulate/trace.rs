//! What a run records.

use std::ops::Range;

pub const SAMPLES_PER_SECOND: u32 = 4;

/// The counts of one stretch of time. Where a request went is counted for its first attempt.
#[derive(Clone, Default)]
pub struct Sample {
    /// Fetches from the origin, by any attempt.
    pub misses: u64,
    pub failures: u64,
    pub second_copies: u64,
    pub local: u64,
    pub at_owner: u64,
    /// Requests to a new pod for a key that is not its own.
    pub strays: u64,
    /// Requests for the keys of the pod to which the event happens, and those that went there.
    pub for_watched: u64,
    pub at_watched: u64,
    /// How often a client was seen to have that pod ejected while it was up.
    pub ejections: u64,
    /// How often a client ejected it again, after it had taken it back.
    pub repeated_ejections: u64,
    /// Requests for its keys that went elsewhere, from a client that had it ejected.
    pub moved_by_ejection: u64,
    /// Requests for one of its keys that the same client has sent elsewhere since the event, and
    /// those that came back to it.
    pub for_moved: u64,
    pub returned: u64,
    pub by_pod: Vec<u64>,
    /// The time for which each pod's workers were busy.
    pub work: Vec<u64>,
}

impl Sample {
    pub fn new(pods: usize) -> Self {
        Self { by_pod: vec![0; pods], work: vec![0; pods], ..Self::default() }
    }

    fn plus(mut self, other: &Self) -> Self {
        let add = |sums: &mut [u64], counts: &[u64]| {
            sums.iter_mut().zip(counts).for_each(|(sum, n)| *sum += n);
        };
        self.misses += other.misses;
        self.failures += other.failures;
        self.second_copies += other.second_copies;
        self.local += other.local;
        self.at_owner += other.at_owner;
        self.strays += other.strays;
        self.for_watched += other.for_watched;
        self.at_watched += other.at_watched;
        self.ejections += other.ejections;
        self.repeated_ejections += other.repeated_ejections;
        self.moved_by_ejection += other.moved_by_ejection;
        self.for_moved += other.for_moved;
        self.returned += other.returned;
        add(&mut self.by_pod, &other.by_pod);
        add(&mut self.work, &other.work);
        self
    }

    /// The busiest pod's work as a multiple of the mean.
    pub fn busiest(&self) -> f64 {
        let most = self.work.iter().max().map_or(0, |most| most * self.work.len() as u64);
        most as f64 / self.work.iter().sum::<u64>() as f64
    }

    /// The percentage of the requests for its own keys that the watched pod got.
    pub fn kept_percent(&self) -> f64 {
        100.0 * self.at_watched as f64 / self.for_watched as f64
    }

    /// `count` as a percentage of all requests.
    pub fn percent(&self, count: u64) -> f64 {
        100.0 * count as f64 / self.by_pod.iter().sum::<u64>() as f64
    }

    pub fn miss_percent(&self) -> f64 {
        self.percent(self.misses)
    }

    pub fn local_percent(&self) -> f64 {
        self.percent(self.local)
    }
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
        samples.iter().fold(Sample::new(self.samples[0].work.len()), Sample::plus)
    }

    pub fn second(&self, second: u32) -> Sample {
        self.during(second..second + 1)
    }

    pub fn after_event(&self) -> Sample {
        self.during(self.event..self.end())
    }

    pub fn last(&self, seconds: u32) -> Sample {
        self.during(self.end() - seconds..self.end())
    }

    /// The highest value of `measure` in any one second from the event on.
    pub fn peak(&self, measure: impl Fn(&Sample) -> f64) -> f64 {
        (self.event..self.end())
            .map(|second| measure(&self.second(second)))
            .fold(f64::MIN, f64::max)
    }
}
