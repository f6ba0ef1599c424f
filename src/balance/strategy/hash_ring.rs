//! The points of a consistent-hash ring, and the search among them.

use std::fmt;
use std::io::Write;

use crate::balance::hash_key;
use crate::endpoint::Endpoint;

/// How many points one step of the search compares, without branching.
const SCAN: usize = 4;

/// Where keys belong on a ring, leaving health and load aside. Made by [`Ring::layout`].
///
/// Point `j` of a node is the xxHash64 of `{id}-{j}`. A key belongs to the first point at or
/// after its own xxHash64, wrapping. This is Skipper's placement, and it is permanent.
///
/// [`Ring::layout`]: crate::Ring::layout
#[derive(Clone)]
pub struct HashRing {
    /// Ascending, then `SCAN` times `u64::MAX`, so that a scan needs no end test.
    hashes: Box<[u64]>,
    /// The node at each point, then the first again for keys past the last point.
    owners: Box<[u32]>,
    /// For each value of a hash's top bits, the first point that is not below it.
    starts: Box<[u32]>,
    shift: u32,
}

impl HashRing {
    pub(crate) fn new(nodes: &[Endpoint], points_per_node: u32) -> Self {
        let mut points = Vec::with_capacity(nodes.len() * points_per_node as usize);
        let mut name = Vec::new();
        for (owner, node) in (0u32..).zip(nodes) {
            for point in 0..points_per_node {
                name.clear();
                write!(name, "{}-{point}", node.id()).expect("writing to a vector cannot fail");
                points.push((hash_key(&name), owner));
            }
        }
        // Ties go by id, so that the order of the list never matters.
        let id = |owner: u32| nodes[owner as usize].id();
        points.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| id(a.1).cmp(id(b.1))));

        let buckets = points.len().next_power_of_two().max(2);
        let shift = u64::BITS - buckets.ilog2();
        let mut starts = vec![0u32; buckets + 1];
        for (hash, _) in &points {
            starts[(hash >> shift) as usize + 1] += 1;
        }
        for bucket in 1..buckets {
            starts[bucket] += starts[bucket - 1];
        }
        Self {
            hashes: points.iter().map(|point| point.0).chain([u64::MAX; SCAN]).collect(),
            owners: points.iter().chain(points.first()).map(|point| point.1).collect(),
            starts: starts.into(),
            shift,
        }
    }

    /// The index of the node that owns `key`, in the list that the ring was made from. `None`
    /// if that was empty.
    #[inline]
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Option<usize> {
        self.owner_at(self.locate(hash_key(key.as_ref())))
    }

    /// The first point at or after `hash`; one past the last point stands for the first.
    #[inline]
    pub(crate) fn locate(&self, hash: u64) -> usize {
        let mut point = self.starts[(hash >> self.shift) as usize] as usize;
        loop {
            let below = self.hashes[point..point + SCAN].iter().filter(|&&at| at < hash).count();
            point += below;
            if below < SCAN {
                return point;
            }
        }
    }

    #[inline]
    pub(crate) fn owner_at(&self, point: usize) -> Option<usize> {
        self.owners.get(point).map(|&owner| owner as usize)
    }

    /// The owner of every point once, clockwise from `point`.
    pub(crate) fn walk(&self, point: usize) -> impl Iterator<Item = usize> {
        let (before, after) = self.owners[..self.owners.len().saturating_sub(1)].split_at(point);
        after.iter().chain(before).map(|&owner| owner as usize)
    }
}

impl fmt::Debug for HashRing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HashRing").field("points", &(self.hashes.len() - SCAN)).finish()
    }
}
