//! A snapshot of what a balancer is doing.

use std::fmt;
use std::time::Duration;

use serde::{Serialize, Serializer};

use crate::balance::NodeState;
use crate::endpoint::Endpoint;

/// What a balancer has done since it started. Prints as a table; serialises with durations in
/// seconds. A [`Balancer`](crate::Balancer) sends nothing, so its client counts are zero.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The current members, sorted by id.
    pub nodes: Vec<NodeStats>,
    /// The old load balancer of a [`Rollout`](crate::Rollout).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old_balancer: Option<NodeStats>,
    /// Attempts made after a failed one, including moves of requests that were never sent.
    pub retries: u64,
    /// Second attempts started because the first was slow.
    pub hedges: u64,
    /// Those that answered before the first.
    pub hedge_wins: u64,
    /// Requests that wait their turn now.
    pub queued: usize,
    /// Requests whose key or signature an Alternator node refused.
    pub refused_signatures: u64,
    /// Requests refused because the client's own queue was full.
    pub shed: u64,
    /// Times that bounded load made a key pass over a node.
    pub ring_hops: u64,
    /// The share of traffic that zone preference keeps local, from 0 to 1.
    pub local_share: f64,
    /// The link of an [`Alternator`](crate::Alternator)'s [`Scope`](crate::Scope) that takes the traffic now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// How fresh the node list is.
    pub discovery: DiscoveryStats,
}

impl Stats {
    /// Everything that requests are sent to.
    pub(crate) fn destinations(&self) -> impl Iterator<Item = &NodeStats> {
        self.nodes.iter().chain(&self.old_balancer)
    }
}

/// One node's part of [`Stats`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStats {
    /// The node.
    pub endpoint: Endpoint,
    /// Known for an Alternator node that was found by a scope that names it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub datacenter: Option<String>,
    /// Likewise, or else the node's [zone](Endpoint::zone).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rack: Option<String>,
    /// Its health, with the reason.
    #[serde(flatten)]
    pub state: NodeState,
    /// Attempts begun on it.
    pub requests: u64,
    /// Attempts that failed on it. Cancelled ones do not count.
    pub failures: u64,
    /// Attempts under way.
    pub in_flight: u32,
    /// The recent mean time to a good answer, once there has been one.
    #[serde(serialize_with = "seconds")]
    pub latency: Option<Duration>,
    /// Connections for requests, in use or idle.
    pub connections: usize,
    /// Answers that a [classifier](crate::ClientBuilder::classify) or a
    /// [lease](crate::Lease::note_cache_miss) said came from the node's cache.
    pub cache_hits: u64,
    /// Answers that they said did not.
    pub cache_misses: u64,
    /// The share of its keys that [`Ring::cache_aware`](crate::Ring::cache_aware) has moved to
    /// other nodes, from 0 to 1.
    pub offloaded_share: f64,
}

impl NodeStats {
    /// The share of cache hits, from 0 to 1, once an answer has been called a hit or a miss.
    pub fn hit_ratio(&self) -> Option<f64> {
        let answers = self.cache_hits + self.cache_misses;
        (answers > 0).then(|| self.cache_hits as f64 / answers as f64)
    }
}

/// Discovery's part of [`Stats`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DiscoveryStats {
    /// The time since the last good list, once there has been one.
    #[serde(serialize_with = "seconds")]
    pub age: Option<Duration>,
    /// Why the latest poll failed, if it did.
    pub last_error: Option<String>,
    /// What was amiss in the last good poll, such as a scope that matches no node.
    pub warnings: Vec<String>,
}

fn seconds<S: Serializer>(span: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    span.map(|span| span.as_secs_f64()).serialize(serializer)
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time =
            |span: Option<Duration>| span.map_or("-".to_owned(), |span| format!("{span:.1?}"));
        let width = self.destinations().map(|node| node.endpoint.url().len()).max().unwrap_or(0);
        let shows_hits = self.destinations().any(|node| node.hit_ratio().is_some());
        let mut row = |cells: [&dyn fmt::Display; 8]| {
            let [node, state, requests, failures, in_flight, latency, connections, hits] = cells;
            write!(
                f,
                "{node:width$}  {state:22}  {requests:>10}  {failures:>8}  {in_flight:>9}  {latency:>8}  {connections:>11}"
            )?;
            if shows_hits { writeln!(f, "  {hits:>9}") } else { writeln!(f) }
        };
        row([
            &"node",
            &"state",
            &"requests",
            &"failures",
            &"in flight",
            &"latency",
            &"connections",
            &"hit ratio",
        ])?;
        for node in self.destinations() {
            row([
                &node.endpoint,
                &node.state,
                &node.requests,
                &node.failures,
                &node.in_flight,
                &time(node.latency),
                &node.connections,
                &node.hit_ratio().map_or("-".to_owned(), |it| format!("{:.1}%", 100.0 * it)),
            ])?;
        }
        for node in
            self.nodes.iter().filter(|node| node.datacenter.is_some() || node.rack.is_some())
        {
            let place: Vec<_> = [&node.datacenter, &node.rack]
                .into_iter()
                .flatten()
                .map(|name| name.escape_debug().to_string())
                .collect();
            writeln!(f, "{} is in {}", node.endpoint, place.join("/"))?;
        }
        if let Some(scope) = &self.scope {
            writeln!(f, "scope in use: {scope}")?;
        }
        if self.refused_signatures > 0 {
            writeln!(f, "refused signatures: {}", self.refused_signatures)?;
        }
        if let Some(old) = &self.old_balancer {
            writeln!(f, "{} is the old load balancer", old.endpoint)?;
        }
        let Self { retries, hedges, shed, ring_hops, discovery, .. } = self;
        write!(f, "retries {retries}, hedges {hedges}, shed {shed}, ring hops {ring_hops}, ")?;
        write!(f, "age of the node list {}", time(discovery.age))?;
        discovery
            .last_error
            .iter()
            .try_for_each(|error| write!(f, "\ndiscovery error: {error}"))?;
        discovery
            .warnings
            .iter()
            .try_for_each(|warning| write!(f, "\ndiscovery warning: {warning}"))
    }
}
