//! What can go wrong.

use std::ops::Range;
use std::time::Duration;

use super::Time;

#[derive(Clone, Debug)]
pub struct Fault {
    pub kind: FaultKind,
    pub node: usize,
    /// Empty for the kinds that strike connections once.
    pub during: Range<Time>,
}

/// A `share` is of data requests. Probes and polls pass unless the kind says otherwise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultKind {
    /// Connections are reset and refused. Queued work is lost, but running work finishes.
    Crash,
    /// The process freezes, probes included, and later goes on. Its kernel still accepts dials.
    Hang,
    /// Service takes `factor` times as long.
    Crawl { factor: f64 },
    /// Answers 500, with or without having run the request.
    Errors { share: f64, runs: bool },
    /// Answers 503 with `Retry-After: 1`, with or without having run the request.
    Busy { share: f64, runs: bool },
    /// Answers `RequestLimitExceeded` on seeing the head, and closes the connection.
    Shed { share: f64 },
    /// Neither runs nor answers the request.
    Lose { share: f64 },
    /// Sends the head and half of the body, and never the rest.
    StallBody { share: f64 },
    /// Nothing reaches the node until the partition heals, when TCP delivers it after all.
    PartitionInbound,
    /// Requests arrive and run, but nothing comes back until the partition heals.
    PartitionOutbound,
    /// A dial takes this much longer.
    SlowDial(Duration),
    /// A firewall forgets the idle connections, and drops what is sent on them.
    DropIdle,
    /// A NAT forgets the idle connections, and resets each on use.
    ResetIdle,
    /// The node closes its idle connections.
    CloseIdle,
    /// Every connection is reset, while the node goes on with its work.
    ResetAll,
    /// Cut off from its peers, it lists only itself and answers 500. They stop listing it.
    SplitView,
    /// Its address belongs to a node of another cluster.
    Foreign,
}

impl FaultKind {
    /// The part of its capacity that a node keeps.
    pub fn speed(self) -> f64 {
        match self {
            Self::Crawl { factor } => 1.0 / factor,
            _ if self.is_total() => 0.0,
            _ => 1.0,
        }
    }

    /// Whether the node gives no good answer at all.
    pub fn is_total(self) -> bool {
        match self {
            Self::Crash
            | Self::Hang
            | Self::PartitionInbound
            | Self::PartitionOutbound
            | Self::SplitView
            | Self::Foreign => true,
            _ => self.share() == Some(1.0),
        }
    }

    pub fn share(self) -> Option<f64> {
        match self {
            Self::Errors { share, .. }
            | Self::Busy { share, .. }
            | Self::Shed { share }
            | Self::Lose { share }
            | Self::StallBody { share } => Some(share),
            _ => None,
        }
    }
}

/// A time in which the clients' side stands still, while nodes and network go on.
#[derive(Clone, Debug)]
pub struct Pause {
    pub what: Paused,
    pub during: Range<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Paused {
    /// No task of any client is polled.
    Process,
    /// Background tasks run, and a new call is polled once, but no call is polled again.
    Callers,
}
