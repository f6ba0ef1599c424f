//! How the clients of a world are configured.

use std::time::Duration;

use alternator_lb::Replay;

use super::{Node, secs};

/// The library's default, which the simulator never sets.
pub const DEFAULT_DEADLINE: Duration = secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// `Alternator`, which discovers its nodes and buffers replies.
    Alternator,
    /// `Client`, which has a fixed list of all nodes and streams replies.
    Http,
    /// `Channel`, which does the same over HTTP/2.
    Http2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    RoundRobin,
    LeastLoaded,
    LeastLatency,
    Ring,
    BoundedRing,
    CacheAware,
}

/// One link of a scope. The clients are in the first rack of the first datacenter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    Rack,
    Datacenter(usize),
    Cluster,
}

impl Area {
    pub fn contains(self, node: &Node) -> bool {
        match self {
            Self::Rack => (node.datacenter, node.rack) == (0, 0),
            Self::Datacenter(datacenter) => node.datacenter == datacenter,
            Self::Cluster => true,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub strategy: Strategy,
    pub replay: Replay,
    pub max_in_flight: Option<usize>,
    pub idle_timeout: Duration,
    /// This and what follows are for `Alternator` alone.
    pub scope: Vec<Area>,
    pub seeds: Vec<usize>,
    pub affinity: bool,
}

impl Settings {
    /// The library's defaults.
    pub fn new(seeds: Vec<usize>) -> Self {
        Self {
            strategy: Strategy::RoundRobin,
            replay: Replay::Idempotent,
            max_in_flight: None,
            idle_timeout: secs(60),
            scope: vec![Area::Cluster],
            seeds,
            affinity: false,
        }
    }
}
