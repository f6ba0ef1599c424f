//! The latency that a limit aims for, and how many calls in flight give it. Times are in seconds.

/// The share of their deadline that calls may spend in the nodes' queues.
const QUEUE_SHARE: f64 = 0.2;
const LEAST_LIMIT: f64 = 4.0;

/// What the nodes are known to do, and what callers ask of them.
#[derive(Clone, Copy)]
pub(super) struct Aim {
    pub(super) answers_per_second: f64,
    /// The mean latency without a queue.
    pub(super) work: f64,
    /// How many calls the nodes were at work on at once. Nodes that slow down still have room for
    /// that many, so the limit goes no lower.
    pub(super) concurrency: f64,
    /// Calls that are on the network come on top of those, and are fewer when answers are.
    pub(super) round_trip: f64,
    pub(super) deadline: f64,
}

impl Aim {
    /// The same aim, if the work may take as long as `assumed_work`.
    pub(super) fn with_room_for(self, assumed_work: Option<f64>) -> Self {
        Self { work: self.work.max(assumed_work.unwrap_or(0.0)), ..self }
    }

    pub(super) fn latency(self) -> f64 {
        self.work + QUEUE_SHARE * self.deadline
    }

    /// A wait of up to half of the time that is allowed for queueing does not count as a queue.
    pub(super) fn tolerated_wait(self) -> f64 {
        QUEUE_SHARE * self.deadline / 2.0
    }

    pub(super) fn has_room(self, latency: f64) -> bool {
        latency < self.work + self.tolerated_wait()
    }

    /// By Little's law, this many calls in flight give the latency that is aimed for.
    pub(super) fn calls(self) -> f64 {
        (self.answers_per_second * self.latency()).max(self.least_calls())
    }

    /// Whether the limit can shrink no further.
    pub(super) fn is_least(self) -> bool {
        self.calls() <= self.least_calls()
    }

    fn least_calls(self) -> f64 {
        (self.concurrency + self.answers_per_second * self.round_trip).max(LEAST_LIMIT)
    }
}
