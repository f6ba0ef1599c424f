//! The cluster's nodes, as `system.local` and `system.peers` list them.

use std::collections::{BTreeSet, HashMap};

use super::pages::{Pages, Row};
use crate::alternator::routing::source::{LearnError, Source};
use crate::alternator::routing::tokens::Address;
use crate::alternator::routing::tokens::map::Host;

pub(super) const MAX_HOSTS: usize = 10_000;
/// A replica that the node tables do not list, as when it has only just joined.
const UNKNOWN_HOST: Host = Host::MAX;

/// The nodes, by host id and by the address that they use among themselves.
#[derive(Default)]
pub(super) struct Hosts {
    pub(super) addresses: Vec<Address>,
    by_name: HashMap<String, Host>,
}

impl Hosts {
    pub(super) async fn read(pages: &mut Pages<'_, impl Source>) -> Result<Self, LearnError> {
        let mut hosts = Self::default();
        for (table, internal) in [("local", "broadcast_address"), ("peers", "peer")] {
            // The projection spares us each node's hundreds of tokens.
            let columns = format!("host_id, rpc_address, {internal}");
            pages.rows(table, &[], &columns, None, |row| hosts.add(row, internal)).await?;
        }
        Ok(hosts)
    }

    pub(super) fn named(&self, name: &str) -> Host {
        self.by_name.get(name).copied().unwrap_or(UNKNOWN_HOST)
    }

    pub(super) fn address(&self, host: Host) -> Option<Address> {
        self.addresses.get(usize::from(host)).copied()
    }

    /// Each name with its address, which is the same whichever node was asked.
    pub(super) fn identities(&self) -> BTreeSet<(String, Option<Address>)> {
        self.by_name.iter().map(|(name, &host)| (name.clone(), self.address(host))).collect()
    }

    fn add(&mut self, row: &Row, internal_column: &str) -> Result<(), LearnError> {
        let internal = row.text(internal_column);
        let Some(address) =
            [row.text("rpc_address"), internal].into_iter().flatten().find_map(Address::parse)
        else {
            return Ok(());
        };
        if self.addresses.len() == MAX_HOSTS {
            return Err(LearnError::TooLarge("more than 10,000 nodes"));
        }
        let (host, names) = (self.addresses.len() as Host, [row.text("host_id"), internal]);
        self.by_name.extend(names.into_iter().flatten().map(|name| (name.to_owned(), host)));
        self.addresses.push(address);
        Ok(())
    }
}
