//! The time that a node has lately spent on requests, in buckets.

pub(super) const BUCKETS: usize = 5;
const LASTING_BUCKETS: f64 = 128.0;

#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    /// The summed durations of the requests that ended in this bucket.
    pub(super) busy: f64,
    /// What they spent waiting, which is not part of `busy`.
    pub(super) waited: f64,
    pub(super) requests: f64,
}

#[derive(Default)]
pub(super) struct Window {
    buckets: [Bucket; BUCKETS],
    /// Like the buckets' `busy`, but fading over many windows.
    pub(super) lasting_busy: f64,
}

impl Window {
    pub(super) fn sum(&self) -> Bucket {
        add(self.buckets.iter().copied())
    }

    pub(super) fn start_bucket(&mut self, number: u64) {
        self.buckets[number as usize % BUCKETS] = Bucket::default();
        self.lasting_busy *= 1.0 - 1.0 / LASTING_BUCKETS;
    }

    pub(super) fn book(&mut self, number: u64, ended: Bucket) {
        let bucket = &mut self.buckets[number as usize % BUCKETS];
        *bucket = add([*bucket, ended].into_iter());
        self.lasting_busy += ended.busy;
    }
}

pub(super) fn add(buckets: impl Iterator<Item = Bucket>) -> Bucket {
    buckets.fold(Bucket::default(), |a, b| Bucket {
        busy: a.busy + b.busy,
        waited: a.waited + b.waited,
        requests: a.requests + b.requests,
    })
}

impl Bucket {
    /// Mean concurrency over `span`, less what chance could explain: a false alarm costs cache
    /// misses. That is from half a standard error to four, whichever comes nearest to `usual`.
    pub(super) fn occupancy(self, span: f64, usual: f64) -> f64 {
        let less = |errors| self.less_errors(self.busy / span, errors);
        usual.max(less(4.0)).min(less(0.5))
    }

    /// Lowers a mean over these requests by a number of standard errors.
    pub(super) fn less_errors(self, mean: f64, errors: f64) -> f64 {
        mean / (1.0 + errors / self.requests.max(1.0).sqrt())
    }

    pub(super) fn latency(self) -> Option<f64> {
        (self.busy > 0.0).then(|| self.busy / self.requests)
    }
}
