//! What callers ask for, and when.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::{DEFAULT_DEADLINE, Time};

/// Enough that a ring spreads them about as evenly as its points.
const KEYS: u32 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// GetItem, or GET.
    Read,
    /// PutItem, or PUT.
    Put,
    /// DeleteItem, or DELETE.
    Delete,
    /// An UpdateItem with `ADD`, or POST: the one kind that is unsafe to repeat.
    Add,
    /// BatchWriteItem, or a PUT that is marked as long-running.
    Batch,
}

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub at: Time,
    /// Whether it waits for the call before it to end.
    pub follows: bool,
    pub client: usize,
    pub kind: Kind,
    pub key: u32,
    pub manner: Manner,
}

/// How a caller treats its calls.
#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    /// A deadline of the call's own, which the client is told.
    pub deadline: Option<Duration>,
    /// When the caller drops the call, which the client is not told.
    pub patience: Option<Duration>,
    /// Added to a write's body.
    pub padding: usize,
    /// How long the caller spends on each piece of a streamed body.
    pub time_per_frame: Duration,
}

impl Call {
    pub fn deadline(&self) -> Duration {
        self.manner.deadline.unwrap_or(DEFAULT_DEADLINE)
    }
}

#[derive(Clone, Debug)]
pub struct Load {
    pub during: Range<Time>,
    pub arrivals: Arrivals,
    pub manner: Manner,
}

#[derive(Clone, Debug)]
pub enum Arrivals {
    /// Poisson arrivals, at so many a second over all clients.
    Steady(Kind, f64),
    /// So many at once.
    Burst(Kind, usize),
    /// So many reads at once, from one client after the other, at this interval.
    FanOuts(usize, Duration),
    /// One after the other, for one key.
    InTurn(Vec<Kind>),
}

impl Load {
    pub fn steady(kind: Kind, rate: f64, during: Range<Time>) -> Self {
        Self { during, arrivals: Arrivals::Steady(kind, rate), manner: Manner::default() }
    }

    pub fn burst(kind: Kind, count: usize, at: Time) -> Self {
        Self { during: at..at, arrivals: Arrivals::Burst(kind, count), manner: Manner::default() }
    }

    pub fn fan_outs(reads: usize, interval: Duration, during: Range<Time>) -> Self {
        Self { during, arrivals: Arrivals::FanOuts(reads, interval), manner: Manner::default() }
    }

    pub fn in_turn(kinds: impl Into<Vec<Kind>>, at: Time) -> Self {
        Self { during: at..at, arrivals: Arrivals::InTurn(kinds.into()), manner: Manner::default() }
    }

    pub fn deadline(mut self, limit: Duration) -> Self {
        self.manner.deadline = Some(limit);
        self
    }

    pub fn patience(mut self, limit: Duration) -> Self {
        self.manner.patience = Some(limit);
        self
    }

    pub fn padding(mut self, bytes: usize) -> Self {
        self.manner.padding = bytes;
        self
    }

    pub fn time_per_frame(mut self, time: Duration) -> Self {
        self.manner.time_per_frame = time;
        self
    }

    pub fn rate(&self) -> Option<(Kind, f64)> {
        match self.arrivals {
            Arrivals::Steady(kind, rate) => Some((kind, rate)),
            _ => None,
        }
    }

    pub(super) fn calls(&self, clients: usize, random: &mut Rng) -> Vec<Call> {
        let Range { start, end } = self.during;
        let call = |at, kind, random: &mut Rng| Call {
            at,
            follows: false,
            client: random.usize(..clients),
            kind,
            key: random.u32(..KEYS),
            manner: self.manner,
        };
        match &self.arrivals {
            &Arrivals::Steady(kind, rate) => {
                let mut at = start;
                let next = || {
                    at += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate);
                    (at < end).then(|| call(at, kind, random))
                };
                std::iter::from_fn(next).collect()
            }
            &Arrivals::Burst(kind, count) => {
                (0..count).map(|_| call(start, kind, random)).collect()
            }
            &Arrivals::FanOuts(reads, interval) => {
                let times = (0..).map(|turn| start + interval * turn).take_while(|&at| at < end);
                let turns = times.zip((0..clients).cycle());
                let reads = turns.flat_map(|turn| std::iter::repeat_n(turn, reads));
                reads.map(|(at, client)| Call { client, ..call(at, Kind::Read, random) }).collect()
            }
            Arrivals::InTurn(kinds) => {
                let first = call(start, kinds[0], random);
                let turns = kinds.iter().enumerate();
                turns.map(|(turn, &kind)| Call { kind, follows: turn > 0, ..first }).collect()
            }
        }
    }
}
