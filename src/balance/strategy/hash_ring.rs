//! The search for a key's place on a consistent-hash ring.

use std::cell::LazyCell;
use std::fmt;
use std::num::NonZero;
use std::ops::Range;

use wide::{i8x16, i16x16};

use super::points::Points;
use crate::balance::hash_key;
use crate::endpoint::Endpoint;

/// Points per bucket on average. More would overflow a bucket too often, and fewer would push a
/// large ring out of the processor's cache.
const POINTS_PER_BUCKET: usize = 10;
const BUCKET_CAPACITY: usize = 16;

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
    /// The index of each bucket's first point.
    starts: Box<[u32]>,
    /// Every point's hash, ascending, and its node.
    hashes: Box<[u64]>,
    owners: Box<[u32]>,
}

/// The first points at or after the start of a slice, in one cache line.
#[derive(Clone)]
#[repr(align(64))]
struct Bucket {
    /// Each point's place in the slice, or the maximum if it lies beyond.
    offsets: [i16; BUCKET_CAPACITY],
    owners: [u16; BUCKET_CAPACITY],
}

/// The slice that `hash` is in, of `slices`, and its place there.
#[inline]
fn place(hash: u64, slices: usize) -> (usize, i16) {
    let scaled = u128::from(hash) * slices as u128;
    ((scaled >> 64) as usize, (scaled as u64 >> 48) as i16 ^ i16::MIN)
}

impl HashRing {
    pub(crate) fn new(nodes: &[Endpoint], points_per_node: u32) -> Self {
        let Points { hashes, owners } = Points::of(nodes, points_per_node);
        let slices = hashes.len().div_ceil(POINTS_PER_BUCKET);
        let (mut buckets, mut starts) = (Vec::with_capacity(slices), Vec::with_capacity(slices));
        let mut start = 0;
        for slice in 0..slices {
            let inside = hashes[start..].iter().take_while(|&&hash| place(hash, slices).0 == slice);
            let end = start + inside.count();
            buckets.push(Bucket::new(&hashes, &owners, start..end, slices));
            starts.push(start as u32);
            start = end;
        }
        Self {
            buckets: buckets.into(),
            starts: starts.into(),
            hashes: hashes.into(),
            owners: owners.into(),
        }
    }

    /// The index of the node that owns `key`, in the list that the ring was made from. `None`
    /// if that was empty.
    #[inline]
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Option<usize> {
        self.owner_at(hash_key(key.as_ref()))
    }

    #[inline(always)]
    pub(crate) fn owner_at(&self, hash: u64) -> Option<usize> {
        let (slice, offset) = place(hash, self.buckets.len());
        let bucket = self.buckets.get(slice)?;
        Some(match bucket.rank(offset) {
            Some(rank) => bucket.owners[rank].into(),
            None => self.owners[self.search(hash)] as usize,
        })
    }

    /// The owner of every point once, clockwise from the first at or after `hash`.
    pub(crate) fn walk(&self, hash: u64) -> impl Iterator<Item = usize> {
        let (slice, offset) = place(hash, self.buckets.len());
        let ranked = self.buckets.get(slice).and_then(|it| Some((it, it.rank(offset)?)));
        let first = LazyCell::new(move || match ranked {
            Some((_, rank)) => self.starts[slice] as usize + rank,
            None => self.search(hash),
        });
        // Most walks end within the bucket, which spares a large ring two waits for memory.
        (0..self.owners.len()).map(move |step| {
            let near = ranked.and_then(|(bucket, rank)| bucket.owner(rank + step));
            near.unwrap_or_else(|| self.owners[(*first + step) % self.owners.len()] as usize)
        })
    }

    /// The first point at or after `hash`, wrapping, for when its bucket cannot tell.
    #[cold]
    fn search(&self, hash: u64) -> usize {
        let start = self.starts[place(hash, self.starts.len()).0] as usize;
        self.hashes[start..].iter().position(|&at| at >= hash).map_or(0, |ahead| start + ahead)
    }
}

impl Bucket {
    /// Every place lies at or after these points, so it tells nothing.
    const BLANK: Self = Self { offsets: [i16::MIN; BUCKET_CAPACITY], owners: [0; BUCKET_CAPACITY] };

    /// `inside` is the range of the points that lie in the slice.
    fn new(hashes: &[u64], owners: &[u32], inside: Range<usize>, slices: usize) -> Self {
        let mut bucket = Self { offsets: [i16::MAX; BUCKET_CAPACITY], ..Self::BLANK };
        for (rank, point) in (inside.start..=inside.end).take(BUCKET_CAPACITY).enumerate() {
            let Ok(owner) = u16::try_from(*owners.get(point).unwrap_or(&owners[0])) else {
                return Self::BLANK;
            };
            bucket.owners[rank] = owner;
            if point < inside.end {
                bucket.offsets[rank] = place(hashes[point], slices).1;
            }
        }
        bucket
    }

    /// `None` beyond the first point that lies outside the slice.
    #[inline]
    fn owner(&self, rank: usize) -> Option<usize> {
        let owner = *self.owners.get(rank)?;
        (rank == 0 || self.offsets[rank - 1] != i16::MAX).then_some(owner.into())
    }

    /// How many points come before `offset`. `None` if all do, or one is too near to tell.
    ///
    /// On a large ring each step here waits for memory, and few steps let lookups overlap.
    #[inline(always)]
    fn rank(&self, offset: i16) -> Option<usize> {
        let distances = i16x16::splat(offset).saturating_sub(self.offsets.into());
        let signs = i8x16::from_i16x16_saturate(distances);
        let later = NonZero::new(signs.to_bitmask() as u16)?;
        signs.simd_eq(i8x16::ZERO).none().then(|| later.trailing_zeros() as usize)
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
                let owner = |ahead| ring.owners[(point + ahead) % ring.owners.len()] as usize;
                assert_eq!(ring.owner_at(hash), Some(owner(0)));
                assert!(ring.walk(hash).take(20).eq((0..ring.owners.len().min(20)).map(owner)));
            }
        }
    }
}
