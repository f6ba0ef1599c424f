//! Which nodes hold each token of one table.

use super::Address;

/// The most pairs of a range and a replica in one map: 100,000 tablets in three datacenters fit.
pub(super) const MAX_RANGE_REPLICAS: usize = 1 << 20;

/// A node's position in a map's list of addresses.
pub(super) type Host = u16;

/// An immutable map, read without a lock. It serves tablets and vnodes alike: a range is known
/// by its last token, and tokens above the last range wrap round to the first.
pub(crate) struct TokenMap {
    last_tokens: Box<[i64]>,
    /// Where each range's replicas start in `replicas`, and where the last range's end.
    offsets: Box<[u32]>,
    replicas: Box<[Host]>,
    addresses: Box<[Address]>,
}

impl TokenMap {
    /// Takes pairs of a range's last token and one of its replicas, in any order. A host that is
    /// not in `addresses` is left out, and its range is kept.
    pub(super) fn new(mut pairs: Vec<(i64, Host)>, addresses: &[Address]) -> Self {
        pairs.sort_unstable();
        pairs.dedup();
        let (mut last_tokens, mut offsets, mut replicas) = (Vec::new(), vec![0], Vec::new());
        for range in pairs.chunk_by(|a, b| a.0 == b.0) {
            last_tokens.push(range[0].0);
            replicas.extend(
                range
                    .iter()
                    .map(|&(_, host)| host)
                    .filter(|&host| usize::from(host) < addresses.len()),
            );
            offsets.push(replicas.len() as u32);
        }
        Self {
            last_tokens: last_tokens.into(),
            offsets: offsets.into(),
            replicas: replicas.into(),
            addresses: addresses.into(),
        }
    }

    /// The client-facing addresses of a token's replicas.
    pub(crate) fn replicas(&self, token: i64) -> impl Iterator<Item = Address> + Clone {
        let range = self.last_tokens.partition_point(|&last| last < token);
        let range = if range == self.last_tokens.len() { 0 } else { range };
        let hosts = match self.offsets[range..] {
            [start, end, ..] => &self.replicas[start as usize..end as usize],
            _ => &[],
        };
        hosts.iter().map(|&host| self.addresses[usize::from(host)])
    }

    pub(crate) fn addresses(&self) -> &[Address] {
        &self.addresses
    }

    /// The addresses that hold some range, with repeats.
    pub(crate) fn holders(&self) -> impl Iterator<Item = Address> {
        self.replicas.iter().map(|&host| self.addresses[usize::from(host)])
    }

    pub(crate) fn ranges(&self) -> usize {
        self.last_tokens.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.last_tokens)
            + size_of_val(&*self.offsets)
            + size_of_val(&*self.replicas)
            + size_of_val(&*self.addresses)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::alternator::fixtures::seeded;

    fn addresses(count: u8) -> Vec<Address> {
        (1..=count).rev().map(|last| Address::parse(&format!("127.0.0.{last}")).unwrap()).collect()
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_token_belongs_to_the_next_range_end_round_the_ring(
            pairs in prop::collection::vec((-8..8_i64, 0..6 as Host), 0..24),
            token in -10..10_i64,
        ) {
            let addresses = addresses(5);
            let ends = || pairs.iter().map(|&(end, _)| end);
            let owner = ends().filter(|&end| end >= token).min().or(ends().min());
            let hosts = pairs.iter().filter(|&&(end, _)| Some(end) == owner);
            let known = hosts.filter_map(|&(_, host)| addresses.get(usize::from(host)));
            let expected: BTreeSet<_> = known.copied().collect();
            let map = TokenMap::new(pairs.clone(), &addresses);
            let mut found: Vec<_> = map.replicas(token).collect();
            found.sort();
            prop_assert_eq!(found, Vec::from_iter(expected));
        }
    }

    #[test]
    fn a_hundred_thousand_tablets_take_two_megabytes_and_a_lookup_takes_none() {
        let pairs = (0..300_000).map(|n| (n / 3 * 1000, (n % 12) as Host));
        let map = TokenMap::new(pairs.collect(), &addresses(12));
        assert_eq!(map.ranges(), 100_000);
        assert!(map.bytes() < 2 << 20);
        let heap = allocation_counter::measure(|| assert_eq!(map.replicas(54_321_987).count(), 3));
        assert_eq!(heap.count_total, 0);
    }
}
