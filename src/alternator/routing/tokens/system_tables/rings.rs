//! The vnode rings that have been read, kept for every table that has the same one.
//!
//! A ring is large, and follows from two things: the cluster's nodes, and how many replicas the
//! keyspace keeps in each datacenter. The second shows in the replicas of any range. So the node
//! tables and a keyspace's first few rows identify its ring, and no further grant is needed.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;

use crate::alternator::routing::tokens::{Address, TokenMap};
use crate::endpoint::Endpoint;

#[derive(PartialEq, Eq)]
pub(super) struct Fingerprint {
    pub(super) hosts: BTreeSet<(String, Option<Address>)>,
    /// The last token and a replica, of each of the first rows.
    pub(super) sample: Vec<(i64, Option<Address>)>,
}

struct Ring {
    fingerprint: Fingerprint,
    map: Weak<TokenMap>,
    /// The nodes that hold a range, or were serving without one when the ring was read.
    settled: BTreeSet<Address>,
    expires: Instant,
}

#[derive(Default)]
pub(super) struct Rings(Vec<Ring>);

impl Rings {
    /// A joining node is in the node tables before it has ranges, and is discovered once it has
    /// them. So a member that a ring does not account for makes it out of date.
    pub(super) fn find(
        &mut self,
        fingerprint: &Fingerprint,
        members: &[Endpoint],
    ) -> Option<Arc<TokenMap>> {
        let members = Vec::from_iter(members.iter().filter_map(Address::aliases));
        self.0.retain(|ring| {
            let is_settled =
                |aliases: &[Address; 2]| aliases.iter().any(|alias| ring.settled.contains(alias));
            ring.map.strong_count() > 0
                && Instant::now() < ring.expires
                && members.iter().all(is_settled)
        });
        self.0.iter().find(|ring| ring.fingerprint == *fingerprint)?.map.upgrade()
    }

    /// `members` are those from before the read began.
    pub(super) fn insert(
        &mut self,
        fingerprint: Fingerprint,
        map: &Arc<TokenMap>,
        members: &[Endpoint],
        lifetime: Duration,
    ) {
        let members = members.iter().filter_map(Address::aliases).flatten();
        self.0.push(Ring {
            fingerprint,
            map: Arc::downgrade(map),
            settled: map.holders().chain(members).collect(),
            expires: Instant::now() + lifetime,
        });
    }
}
