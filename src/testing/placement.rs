//! Which nodes hold which tokens.
//!
//! Placement is a pure function of the members and the number of moves, so it is the same in every
//! run, and a join takes over only the newcomer's share.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::Value;
use xxhash_rust::xxh64::xxh64;

use super::error::invalid_input;
use super::node::Node;

#[derive(Clone, Copy)]
pub(super) enum Scheme {
    /// Tablets per table.
    Tablets(usize),
    /// Vnodes per node.
    Vnodes(usize),
}

pub(super) struct Placement {
    pub scheme: Scheme,
    pub replication_factor: usize,
    /// The tokens of the partition keys that the test has told us about.
    pub tokens: HashMap<Value, i64>,
    /// Co-located tables, and the tables whose tablets they share.
    pub bases: HashMap<String, String>,
    pub moves: AtomicU64,
}

/// The tokens after the previous range's last, up to and including this one's.
pub(super) struct Range {
    pub last_token: i64,
    pub replicas: Vec<usize>,
}

impl Placement {
    pub fn check(&self) -> io::Result<()> {
        let problem = match self.scheme {
            Scheme::Tablets(0) | Scheme::Vnodes(0) => "tablets and vnodes must number at least 1",
            _ if self.replication_factor == 0 => "the replication factor must be at least 1",
            Scheme::Vnodes(_) if !self.bases.is_empty() => "co-location needs tablets, not vnodes",
            _ if self.bases.values().any(|base| self.bases.contains_key(base)) => {
                "the base of a co-located table cannot itself be co-located"
            }
            _ => return Ok(()),
        };
        Err(invalid_input(problem))
    }

    /// The table whose tablets `view` uses: itself, unless it is a local index or co-located.
    pub fn base<'a>(&'a self, view: &'a str) -> &'a str {
        let table = view.split_once("!:").map_or(view, |(table, _)| table);
        self.bases.get(table).map_or(table, String::as_str)
    }

    pub fn replicas(&self, nodes: &[Arc<Node>], view: &str, token: i64) -> Vec<usize> {
        match self.scheme {
            Scheme::Tablets(count) => {
                let tablet = (u128::from(token.abs_diff(i64::MIN)) * count as u128) >> 64;
                self.tablet_replicas(nodes, view, tablet as usize)
            }
            Scheme::Vnodes(_) => {
                let ring = self.ring(nodes);
                let position = ring.partition_point(|&(last_token, _)| last_token < token);
                self.vnode_replicas(nodes, &ring, position)
            }
        }
    }

    /// Every range of a table or index, in token order.
    pub fn ranges(&self, nodes: &[Arc<Node>], view: &str) -> Vec<Range> {
        match self.scheme {
            Scheme::Tablets(count) => (0..count)
                .map(|tablet| {
                    let last = ((tablet as u128 + 1) << 64).div_ceil(count as u128) - 1;
                    Range {
                        last_token: i64::MIN.wrapping_add_unsigned(last as u64),
                        replicas: self.tablet_replicas(nodes, view, tablet),
                    }
                })
                .collect(),
            Scheme::Vnodes(_) => {
                let ring = self.ring(nodes);
                (0..ring.len())
                    .map(|position| Range {
                        last_token: ring[position].0,
                        replicas: self.vnode_replicas(nodes, &ring, position),
                    })
                    .collect()
            }
        }
    }

    /// A node's vnodes; none under tablets.
    pub fn vnode_tokens(&self, node: usize) -> impl Iterator<Item = i64> {
        let count = match self.scheme {
            Scheme::Vnodes(count) => count,
            Scheme::Tablets(_) => 0,
        };
        (0..count).map(move |vnode| mix(node as u64, vnode).cast_signed())
    }

    fn ring(&self, nodes: &[Arc<Node>]) -> Vec<(i64, usize)> {
        let mut ring: Vec<_> = (0..nodes.len())
            .flat_map(|node| self.vnode_tokens(node).map(move |token| (token, node)))
            .collect();
        ring.sort_unstable();
        ring
    }

    fn vnode_replicas(&self, nodes: &[Arc<Node>], ring: &[(i64, usize)], at: usize) -> Vec<usize> {
        let mut seen = BTreeSet::new();
        let clockwise = ring[at..].iter().chain(&ring[..at]).map(|&(_, node)| node);
        let distinct = clockwise.filter(|&node| seen.insert(node)).take(nodes.len());
        self.choose(distinct.map(|node| &*nodes[node]).collect())
    }

    fn tablet_replicas(&self, nodes: &[Arc<Node>], view: &str, tablet: usize) -> Vec<usize> {
        let table = xxh64(self.base(view).as_bytes(), self.moves.load(Ordering::Relaxed));
        let mut candidates: Vec<&Node> = nodes.iter().map(Arc::as_ref).collect();
        candidates.sort_by_cached_key(|node| mix(mix(table, tablet), node.index));
        self.choose(candidates)
    }

    /// Takes each datacenter's first candidates, repeating a rack only when none is left unused.
    fn choose(&self, candidates: Vec<&Node>) -> Vec<usize> {
        let mut racks = BTreeSet::new();
        let (first_in_rack, others): (Vec<_>, Vec<_>) =
            candidates.into_iter().partition(|node| racks.insert((&node.datacenter, &node.rack)));
        let mut taken = HashMap::new();
        let chosen = first_in_rack.into_iter().chain(others).filter(|node| {
            let taken = taken.entry(&node.datacenter).or_insert(0);
            *taken += 1;
            *taken <= self.replication_factor
        });
        chosen.map(|node| node.index).collect()
    }
}

fn mix(seed: u64, value: usize) -> u64 {
    xxh64(&(value as u64).to_le_bytes(), xxh64(&seed.to_le_bytes(), 0))
}
