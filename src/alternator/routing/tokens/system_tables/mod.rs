//! Reading a table's placement from ScyllaDB's system tables, through the DynamoDB API.
//!
//! Every column comes as display text in an `S`, whatever its CQL type, and a null is left out.

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use super::map::{Host, MAX_RANGE_REPLICAS};
use super::{Address, TokenMap};
use crate::alternator::routing::schema::Schema;
use crate::alternator::routing::source::{LearnError, Source, parse};
use crate::alternator::wire::RefusalKind;
use crate::endpoint::Endpoint;

const MAX_HOSTS: usize = 10_000;
/// Ends a read whose pages are empty but never the last.
const MAX_PAGES: usize = 10_000;
/// A replica that the node tables do not list, as when it has only just joined.
const UNKNOWN_HOST: Host = Host::MAX;

type RangeReplicas = Vec<(i64, Host)>;

/// The placement of a table and of its global indexes.
pub(crate) struct Maps {
    pub(crate) table: Arc<TokenMap>,
    /// In the schema's order. An index that is still being created may have none.
    pub(crate) global_indexes: Vec<Option<Arc<TokenMap>>>,
}

impl Maps {
    pub(crate) fn bytes(&self) -> usize {
        let own = self.global_indexes.iter().flatten().filter(|map| !Arc::ptr_eq(map, &self.table));
        own.chain([&self.table]).map(|map| map.bytes()).sum()
    }
}

pub(in crate::alternator::routing) async fn read_maps(
    source: &impl Source,
    table: &str,
    schema: &Schema,
) -> Result<Maps, LearnError> {
    let mut reader = Reader { source, node: None };
    let hosts = reader.hosts().await?;
    let map = |pairs: RangeReplicas| {
        (!pairs.is_empty()).then(|| Arc::new(TokenMap::new(pairs, &hosts.addresses)))
    };
    let keyspace = format!("alternator_{table}");

    let tablets = match &schema.id {
        Some(id) => reader.tablets(&hosts, id).await?,
        None => Vec::new(),
    };
    let Some(own) = map(tablets) else {
        // With vnodes, everything in a keyspace has one ring.
        let ring = reader.ring(&hosts, &[("keyspace_name", &keyspace)], table).await?;
        let ring =
            map(ring).ok_or(LearnError::Format("no system table has ranges for the table"))?;
        return Ok(Maps {
            global_indexes: vec![Some(Arc::clone(&ring)); schema.global_indexes.len()],
            table: ring,
        });
    };
    let mut maps = Maps { table: own, global_indexes: Vec::new() };
    for index in &schema.global_indexes {
        // DescribeTable does not give an index's id, but `token_ring` knows its view by name.
        let view = format!("{table}:{}", index.name);
        let ring = reader
            .ring(&hosts, &[("keyspace_name", &keyspace), ("table_name", &view)], &view)
            .await?;
        maps.global_indexes.push(map(ring));
    }
    Ok(maps)
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    items: Vec<Row>,
    last_evaluated_key: Option<Value>,
}

#[derive(Deserialize)]
struct Row(HashMap<String, Cell>);

#[derive(Deserialize)]
struct Cell {
    #[serde(rename = "S", alias = "N")]
    text: Option<String>,
}

impl Row {
    fn text(&self, column: &str) -> Option<&str> {
        self.0.get(column)?.text.as_deref()
    }
}

/// The cluster's nodes, by host id and by the address that they use among themselves.
#[derive(Default)]
struct Hosts {
    addresses: Vec<Address>,
    by_name: HashMap<String, Host>,
}

impl Hosts {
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

    fn place(
        &self,
        pairs: &mut RangeReplicas,
        last_token: i64,
        name: &str,
    ) -> Result<(), LearnError> {
        if pairs.len() == MAX_RANGE_REPLICAS {
            return Err(LearnError::TooLarge("more than 1,048,576 replicas of ranges"));
        }
        pairs.push((last_token, self.by_name.get(name).copied().unwrap_or(UNKNOWN_HOST)));
        Ok(())
    }

    /// Adds a row of `system.tablets`, whose replicas read `<host id>:<shard>, <host id>:<shard>`.
    fn place_tablet(&self, pairs: &mut RangeReplicas, row: &Row) -> Result<(), LearnError> {
        // A table without tablets of its own has one row, of static columns.
        let Some(last_token) = row.text("last_token") else {
            return Ok(());
        };
        let last_token =
            last_token.parse().map_err(|_| LearnError::Format("`last_token` in system.tablets"))?;
        row.text("replicas").unwrap_or_default().split(',').try_for_each(|replica| {
            let (host_id, _shard) = replica
                .split_once(':')
                .ok_or(LearnError::Format("`replicas` in system.tablets"))?;
            self.place(pairs, last_token, host_id.trim())
        })
    }

    /// Adds a row of `system.token_ring`, if it is about `table`. Old servers name no table.
    fn place_range(
        &self,
        pairs: &mut RangeReplicas,
        row: &Row,
        table: &str,
    ) -> Result<(), LearnError> {
        if row.text("table_name").is_some_and(|name| name != table && name != "<ALL>") {
            return Ok(());
        }
        match (row.text("end_token").map(str::parse), row.text("endpoint")) {
            (Some(Ok(last_token)), Some(endpoint)) => self.place(pairs, last_token, endpoint),
            _ => Err(LearnError::Format("`end_token` or `endpoint` in system.token_ring")),
        }
    }
}

/// Sends every read to the node that answered the first. `local` and `peers` list the whole
/// cluster only if both come from one node, and a page's position holds only on its own node.
struct Reader<'a, S> {
    source: &'a S,
    node: Option<Endpoint>,
}

impl<S: Source> Reader<'_, S> {
    async fn hosts(&mut self) -> Result<Hosts, LearnError> {
        let mut hosts = Hosts::default();
        for (table, internal) in [("local", "broadcast_address"), ("peers", "peer")] {
            // The projection spares us each node's hundreds of tokens.
            let columns = format!("host_id, rpc_address, {internal}");
            self.rows(table, &[], &columns, |row| hosts.add(row, internal)).await?;
        }
        Ok(hosts)
    }

    /// Empty if the table uses vnodes, as it must on a server that has no `system.tablets`.
    async fn tablets(&mut self, hosts: &Hosts, id: &str) -> Result<RangeReplicas, LearnError> {
        let (mut id, mut pairs) = (id.to_owned(), Vec::new());
        // A co-located table names the one whose tablets it shares, and that one has its own.
        for _ in 0..2 {
            let mut base = None;
            let key = [("table_id", id.as_str())];
            let read = self.rows("tablets", &key, "last_token, replicas, base_table", |row| {
                base = row.text("base_table").map(str::to_owned);
                if base.is_some() { Ok(()) } else { hosts.place_tablet(&mut pairs, row) }
            });
            match (read.await, base) {
                (Ok(()), Some(base)) => id = base,
                (Ok(()) | Err(LearnError::Unsupported(_)), _) => break,
                (Err(error), _) => return Err(error),
            }
        }
        Ok(pairs)
    }

    async fn ring(
        &mut self,
        hosts: &Hosts,
        key: &[(&str, &str)],
        table: &str,
    ) -> Result<RangeReplicas, LearnError> {
        let mut pairs = Vec::new();
        let columns = "table_name, end_token, endpoint";
        self.rows("token_ring", key, columns, |row| hosts.place_range(&mut pairs, row, table))
            .await?;
        Ok(pairs)
    }

    /// Visits the rows whose key begins as given, page by page.
    async fn rows(
        &mut self,
        table: &str,
        key: &[(&str, &str)],
        columns: &str,
        mut visit: impl FnMut(&Row) -> Result<(), LearnError>,
    ) -> Result<(), LearnError> {
        let name = format!(".scylla.alternator.system.{table}");
        let mut request = json!({"TableName": name, "ProjectionExpression": columns});
        if !key.is_empty() {
            let equalities: Vec<_> =
                key.iter().map(|(column, _)| format!("{column} = :{column}")).collect();
            request["KeyConditionExpression"] = equalities.join(" AND ").into();
            let values =
                key.iter().map(|(column, text)| (format!(":{column}"), json!({"S": text})));
            request["ExpressionAttributeValues"] = values.collect();
        }
        let operation = if key.is_empty() { "Scan" } else { "Query" };
        for _ in 0..MAX_PAGES {
            let reply =
                self.source.call(operation, &request, &mut self.node).await.map_err(|error| {
                    match RefusalKind::of(&error) {
                        RefusalKind::Denied => LearnError::Denied,
                        RefusalKind::NoSuchTable | RefusalKind::Invalid => {
                            LearnError::Unsupported(format!("system.{table}"))
                        }
                        _ => LearnError::Failed(error),
                    }
                })?;
            let page: Page = parse(&reply, "a page of a system table")?;
            page.items.iter().try_for_each(&mut visit)?;
            match page.last_evaluated_key {
                Some(position) => request["ExclusiveStartKey"] = position,
                None => return Ok(()),
            }
        }
        Err(LearnError::TooLarge("more than 10,000 pages"))
    }
}
