//! The time that a node has lately spent on requests, in buckets.

pub(super) const BUCKETS: usize = 5;

#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    /// The summed durations of the requests that ended in this bucket.
    pub(super) busy: f64,
    pub(super) requests: f64,
}

#[derive(Default)]
pub(super) struct Window(pub(super) [Bucket; BUCKETS]);

impl Window {
    pub(super) fn sum(&self) -> Bucket {
        add(self.0.iter().copied())
    }
}

pub(super) fn add(buckets: impl Iterator<Item = Bucket>) -> Bucket {
    buckets.fold(Bucket::default(), |a, b| Bucket {
        busy: a.busy + b.busy,
        requests: a.requests + b.requests,
    })
}

impl Bucket {
    /// Mean concurrency over `span`, less half a standard error: a false alarm costs cache
    /// misses, which make the next node look busy in turn.
    pub(super) fn occupancy(self, span: f64) -> f64 {
        self.busy / span / (1.0 + 0.5 / self.requests.max(1.0).sqrt())
    }

    pub(super) fn latency(self) -> Option<f64> {
        (self.busy > 0.0).then(|| self.busy / self.requests)
    }
}
