//! The search for a key's place on a consistent-hash ring.

use std::fmt;
use std::ops::Range;

use super::points::Points;
use crate::balance::hash_key;
use crate::endpoint::Endpoint;

/// Points per bucket on average. More would overflow a bucket too often, and fewer would push a
/// large ring out of the processor's cache.
const POINTS_PER_BUCKET: usize = 8;
const BUCKET_CAPACITY: usize = 14;

/// Where keys belong on a ring, leaving health and load aside. Made by [`Ring::layout`].
///
/// Point `j` of a node is the xxHash64 of `{id}-{j}`. A key belongs to the first point at or
/// after its own xxHash64, wrapping. This is Skipper's placement, and it is permanent.
///
/// [`Ring::layout`]: crate::Ring::layout
#[derive(Clone)]
pub struct HashRing {
    /// Equal slices of the ring. Nearly every search ends in one of them.
    buckets: Box<[Bucket]>,
    /// Every point's hash, ascending, and its node.
    hashes: Box<[u64]>,
    owners: Box<[u32]>,
}

/// The first points at or after the start of a slice, in one cache line.
#[derive(Clone)]
#[repr(align(64))]
struct Bucket {
    /// Each point's place in the slice, or the maximum if it lies beyond. Padded with that to a
    /// length that the processor compares at once.
    offsets: [i16; 16],
    owners: [u16; BUCKET_CAPACITY],
    first_point: u32,
}

/// The first point at or after a hash.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    /// One past the last point stands for the first.
    point: usize,
    pub(crate) owner: usize,
}

/// The slice that `hash` is in, of `slices`, and its place there.
#[inline]
fn place(hash: u64, slices: usize) -> (usize, i16) {
    let scaled = (u128::from(hash) * slices as u128) >> 48;
    ((scaled >> 16) as usize, scaled as i16 ^ i16::MIN)
}

impl HashRing {
    pub(crate) fn new(nodes: &[Endpoint], points_per_node: u32) -> Self {
        let Points { hashes, owners } = Points::of(nodes, points_per_node);
        let slices = hashes.len().div_ceil(POINTS_PER_BUCKET);
        let mut buckets = Vec::with_capacity(slices);
        let mut start = 0;
        for slice in 0..slices {
            let inside = hashes[start..].iter().take_while(|&&hash| place(hash, slices).0 == slice);
            let end = start + inside.count();
            buckets.push(Bucket::new(&hashes, &owners, start..end, slices));
            start = end;
        }
        Self { buckets: buckets.into(), hashes: hashes.into(), owners: owners.into() }
    }

    /// The index of the node that owns `key`, in the list that the ring was made from. `None`
    /// if that was empty.
    #[inline]
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Option<usize> {
        self.locate(hash_key(key.as_ref())).map(|position| position.owner)
    }

    /// `None` if the ring is empty.
    #[inline(always)]
    pub(crate) fn locate(&self, hash: u64) -> Option<Position> {
        let (slice, offset) = place(hash, self.buckets.len());
        let bucket = self.buckets.get(slice)?;
        let rank =
            usize::from(bucket.offsets.iter().map(|&at| u16::from(at < offset)).sum::<u16>());
        Some(match bucket.owners.get(rank) {
            Some(&owner) if bucket.offsets[rank] != offset && owner != u16::MAX => {
                Position { point: bucket.first_point as usize + rank, owner: owner.into() }
            }
            _ => self.search(hash, bucket.first_point as usize + rank),
        })
    }

    /// For when a bucket has too few points or too few bits to tell.
    #[cold]
    fn search(&self, hash: u64, from: usize) -> Position {
        let point = from + self.hashes[from..].iter().take_while(|&&at| at < hash).count();
        Position { point, owner: self.owners[point % self.owners.len()] as usize }
    }

    /// The owner of every point once, clockwise from `start`.
    pub(crate) fn walk(&self, start: Position) -> impl Iterator<Item = usize> {
        let (before, after) = self.owners.split_at(start.point);
        after.iter().chain(before).map(|&owner| owner as usize)
    }
}

impl Bucket {
    /// `inside` is the range of the points that lie in the slice.
    fn new(hashes: &[u64], owners: &[u32], inside: Range<usize>, slices: usize) -> Self {
        let first_point = inside.start as u32;
        let mut bucket =
            Self { offsets: [i16::MAX; 16], owners: [0; BUCKET_CAPACITY], first_point };
        for (rank, point) in (inside.start..=inside.end).take(BUCKET_CAPACITY).enumerate() {
            let owner = *owners.get(point).unwrap_or(&owners[0]);
            bucket.owners[rank] = owner.try_into().unwrap_or(u16::MAX);
            if point < inside.end {
                bucket.offsets[rank] = place(hashes[point], slices).1;
            }
        }
        bucket
    }
}

impl fmt::Debug for HashRing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HashRing").field("points", &self.hashes.len()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_agree_with_a_search_on_and_beside_every_point() {
        for (nodes, points_per_node) in [(1, 1), (3, 100), (300, 100), (70_000, 1)] {
            let nodes: Vec<_> =
                (0..nodes).map(|node| format!("n{node}").parse().unwrap()).collect();
            let ring = HashRing::new(&nodes, points_per_node);
            assert!(ring.hashes.is_sorted());
            let near = |&hash: &u64| [0, 1, u64::MAX, 1 << 44].map(|step| hash.wrapping_add(step));
            for hash in ring.hashes.iter().chain(&[0]).flat_map(near) {
                let point = ring.hashes.partition_point(|&at| at < hash);
                let owner = ring.owners[point % ring.owners.len()] as usize;
                assert_eq!(ring.locate(hash).map(|at| (at.point, at.owner)), Some((point, owner)));
            }
        }
    }
}
