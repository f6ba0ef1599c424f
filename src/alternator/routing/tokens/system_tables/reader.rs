//! From the rows of `system.tablets` and `system.token_ring` to a table's maps.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::hosts::Hosts;
use super::pages::{Pages, Row};
use super::rings::{Fingerprint, Rings};
use crate::alternator::routing::schema::Schema;
use crate::alternator::routing::source::{LearnError, Source};
use crate::alternator::routing::tokens::TokenMap;
use crate::alternator::routing::tokens::map::{Host, MAX_RANGE_REPLICAS};

/// Enough rows of `token_ring` to hold all replicas of one range, and usually of ten.
const SAMPLE_ROWS: usize = 32;
/// The `table_name` of a keyspace's one ring, with vnodes.
const ALL_TABLES: &str = "<ALL>";

type RangeReplicas = Vec<(i64, Host)>;

/// The placement of a table and of its indexes, which are in the schema's order. An index that is
/// still being created may have none.
pub(crate) struct Maps {
    pub(crate) table: Arc<TokenMap>,
    pub(crate) global_indexes: Vec<Option<Arc<TokenMap>>>,
    pub(crate) local_indexes: Vec<Option<Arc<TokenMap>>>,
}

impl Maps {
    pub(crate) fn bytes(&self) -> usize {
        let indexes = self.global_indexes.iter().chain(&self.local_indexes).flatten();
        let own = indexes.filter(|map| !Arc::ptr_eq(map, &self.table));
        own.chain([&self.table]).map(|map| map.bytes()).sum()
    }
}

/// Reads the maps of all of a client's tables.
#[derive(Default)]
pub(crate) struct MapReader {
    /// Held while a ring is read, so that the tables which share it wait for that one read.
    rings: Mutex<Rings>,
}

impl MapReader {
    /// A vnode ring that this reads is used until the cluster changes, for at most `ring_lifetime`.
    pub(in crate::alternator::routing) async fn read(
        &self,
        source: &impl Source,
        table: &str,
        schema: &Schema,
        ring_lifetime: Duration,
    ) -> Result<Maps, LearnError> {
        let mut pages = Pages::new(source);
        let hosts = Hosts::read(&mut pages).await?;
        let mut keyspace = Keyspace { pages, hosts, name: format!("alternator_{table}") };
        let no_ranges = || LearnError::Format("no system table has ranges for the table");

        if let Some(id) = &schema.id
            && let Some(own) = keyspace.tablets(id).await?
        {
            return keyspace.with_indexes(own, table, schema).await;
        }
        let sample = keyspace.ranges(None, Some(SAMPLE_ROWS)).await?;
        if sample.is_empty() {
            // The keyspace has tablets after all, which `token_ring` lists by table.
            let own = keyspace.map(Some(table)).await?.ok_or_else(no_ranges)?;
            return keyspace.with_indexes(own, table, schema).await;
        }

        let hosts = &keyspace.hosts;
        let sample = sample.into_iter().map(|(token, host)| (token, hosts.address(host))).collect();
        let fingerprint = Fingerprint { hosts: hosts.identities(), sample };
        let mut rings = self.rings.lock().await;
        let members = source.members();
        let ring = match rings.find(&fingerprint, &members) {
            Some(ring) => ring,
            None => {
                let ring = keyspace.map(None).await?.ok_or_else(no_ranges)?;
                rings.insert(fingerprint, &ring, &members, ring_lifetime);
                ring
            }
        };
        Ok(Maps {
            global_indexes: vec![Some(Arc::clone(&ring)); schema.global_indexes.len()],
            local_indexes: vec![Some(Arc::clone(&ring)); schema.local_indexes.len()],
            table: ring,
        })
    }
}

/// The keyspace of one table and its indexes, as one node describes it.
struct Keyspace<'a, S> {
    pages: Pages<'a, S>,
    hosts: Hosts,
    name: String,
}

impl<S: Source> Keyspace<'_, S> {
    /// `None` if the table uses vnodes, as it must on a server that has no `system.tablets`.
    async fn tablets(&mut self, id: &str) -> Result<Option<Arc<TokenMap>>, LearnError> {
        let (mut id, mut pairs) = (id.to_owned(), Vec::new());
        // A co-located table names the one whose tablets it shares, and that one has its own.
        for _ in 0..2 {
            let (key, columns) = ([("table_id", id.as_str())], "last_token, replicas, base_table");
            let mut base = None;
            let read = self.pages.rows("tablets", &key, columns, None, |row| {
                base = row.text("base_table").map(str::to_owned);
                if base.is_some() { Ok(()) } else { place_tablet(&mut pairs, &self.hosts, row) }
            });
            match (read.await, base) {
                (Ok(()), Some(base)) => id = base,
                (Ok(()) | Err(LearnError::Unsupported(_)), _) => break,
                (Err(error), _) => return Err(error),
            }
        }
        if pairs.iter().map(|&(last_token, _)| last_token).max().is_some_and(|end| end < i64::MAX) {
            return Err(LearnError::Format("the tablets end before the last token"));
        }
        Ok(self.to_map(pairs))
    }

    /// DescribeTable does not give an index's id, but `token_ring` knows its view by name.
    async fn with_indexes(
        &mut self,
        own: Arc<TokenMap>,
        table: &str,
        schema: &Schema,
    ) -> Result<Maps, LearnError> {
        let (mut global_indexes, mut local_indexes) = (Vec::new(), Vec::new());
        for index in &schema.global_indexes {
            global_indexes.push(self.map(Some(&format!("{table}:{}", index.name))).await?);
        }
        for index in &schema.local_indexes {
            // From 2025.4 a local index shares the table's tablets. Before, it had its own.
            let view = format!("{table}!:{index}");
            let sample = self.ranges(Some(&view), Some(SAMPLE_ROWS)).await?;
            let is_shared = sample.iter().all(|&(token, host)| {
                self.hosts.address(host).is_none_or(|host| own.replicas(token).any(|it| it == host))
            });
            let map =
                if is_shared { Some(Arc::clone(&own)) } else { self.map(Some(&view)).await? };
            local_indexes.push(map);
        }
        Ok(Maps { table: own, global_indexes, local_indexes })
    }

    async fn map(&mut self, view: Option<&str>) -> Result<Option<Arc<TokenMap>>, LearnError> {
        let pairs = self.ranges(view, None).await?;
        Ok(self.to_map(pairs))
    }

    /// The rows of `token_ring` for one table or index, or else for the keyspace's vnodes.
    async fn ranges(
        &mut self,
        view: Option<&str>,
        limit: Option<usize>,
    ) -> Result<RangeReplicas, LearnError> {
        let mut key = vec![("keyspace_name", self.name.as_str())];
        key.extend(view.map(|view| ("table_name", view)));
        let mut pairs = Vec::new();
        let visit = |row: &Row| {
            // Old servers name no table.
            if row.text("table_name").is_some_and(|name| name != view.unwrap_or(ALL_TABLES)) {
                return Ok(());
            }
            match (row.text("end_token").map(str::parse), row.text("endpoint")) {
                (Some(Ok(token)), Some(node)) => place(&mut pairs, token, self.hosts.named(node)),
                _ => Err(LearnError::Format("`end_token` or `endpoint` in system.token_ring")),
            }
        };
        self.pages
            .rows("token_ring", &key, "table_name, end_token, endpoint", limit, visit)
            .await?;
        Ok(pairs)
    }

    fn to_map(&self, pairs: RangeReplicas) -> Option<Arc<TokenMap>> {
        (!pairs.is_empty()).then(|| Arc::new(TokenMap::new(pairs, &self.hosts.addresses)))
    }
}

fn place(pairs: &mut RangeReplicas, last_token: i64, host: Host) -> Result<(), LearnError> {
    if pairs.len() == MAX_RANGE_REPLICAS {
        return Err(LearnError::TooLarge("more than 1,048,576 replicas of ranges"));
    }
    pairs.push((last_token, host));
    Ok(())
}

/// Adds a row of `system.tablets`, whose replicas read `<host id>:<shard>, <host id>:<shard>`.
fn place_tablet(pairs: &mut RangeReplicas, hosts: &Hosts, row: &Row) -> Result<(), LearnError> {
    // A table without tablets of its own has one row, of static columns.
    let Some(last_token) = row.text("last_token") else {
        return Ok(());
    };
    let last_token =
        last_token.parse().map_err(|_| LearnError::Format("`last_token` in system.tablets"))?;
    row.text("replicas").unwrap_or_default().split(',').try_for_each(|replica| {
        let (host_id, _shard) =
            replica.split_once(':').ok_or(LearnError::Format("`replicas` in system.tablets"))?;
        place(pairs, last_token, hosts.named(host_id.trim()))
    })
}
