//! What the nodes have seen.

use std::iter::Sum;

/// A snapshot of what one node, or the whole cluster, has seen since the last reset.
///
/// Requests count on arrival, whatever a fault then does to them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub(super) requests: u64,
    pub(super) system_reads: u64,
    pub(super) polls: u64,
    pub(super) health_checks: u64,
    pub(super) connections: u64,
    pub(super) open_connections: u64,
    pub(super) resumed_handshakes: u64,
    pub(super) replica_hits: u64,
    pub(super) replica_misses: u64,
}

impl Counts {
    /// DynamoDB requests, apart from reads of the system tables.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// Scans and queries of the system tables, one for each page.
    pub fn system_reads(&self) -> u64 {
        self.system_reads
    }

    /// Requests for `/localnodes`.
    pub fn polls(&self) -> u64 {
        self.polls
    }

    /// Requests for `GET /`.
    pub fn health_checks(&self) -> u64 {
        self.health_checks
    }

    /// Connections accepted.
    pub fn connections(&self) -> u64 {
        self.connections
    }

    /// Connections that are open now. A reset leaves this alone.
    pub fn open_connections(&self) -> u64 {
        self.open_connections
    }

    /// TLS handshakes that resumed an earlier session.
    pub fn resumed_handshakes(&self) -> u64 {
        self.resumed_handshakes
    }

    /// Keys that reached one of their replicas. Each key of a batch counts, and only keys with a
    /// [known token](super::TestClusterBuilder::tokens) do.
    pub fn replica_hits(&self) -> u64 {
        self.replica_hits
    }

    /// Keys that reached a node that is not their replica; see [`Self::replica_hits`].
    pub fn replica_misses(&self) -> u64 {
        self.replica_misses
    }

    pub(super) fn reset(&mut self) {
        *self = Self { open_connections: self.open_connections, ..Self::default() };
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::default(), |a, b| Self {
            requests: a.requests + b.requests,
            system_reads: a.system_reads + b.system_reads,
            polls: a.polls + b.polls,
            health_checks: a.health_checks + b.health_checks,
            connections: a.connections + b.connections,
            open_connections: a.open_connections + b.open_connections,
            resumed_handshakes: a.resumed_handshakes + b.resumed_handshakes,
            replica_hits: a.replica_hits + b.replica_hits,
            replica_misses: a.replica_misses + b.replica_misses,
        })
    }
}
