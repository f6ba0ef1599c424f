//! From a request's body to its route.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::index::{KeyHash, SharedIndex};
use super::learner::Learner;
use super::route::{Partition, Route};
use super::tables::{Table, Tables, is_user_table};
use super::tokens::{TokenMap, token_of};
use super::{Affinity, HotPartition, Placement, Source, TokenRouting, go_random};
use crate::alternator::wire::{
    Access, Operation, PartitionKey, Refusal, RefusalKind, for_each_access, table_name,
};
use crate::environment::Random;
use crate::error::{Error, require, require_period};

const DEFAULT_REFRESH_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default)]
pub(crate) struct RoutingSettings {
    pub(crate) affinity: Affinity,
    pub(crate) placement: Placement,
    pub(crate) token_aware: bool,
    pub(crate) hot_partitions: bool,
    pub(crate) preset_keys: HashMap<String, String>,
    pub(crate) refresh_interval: Option<Duration>,
}

impl RoutingSettings {
    pub(crate) fn validate(&self) -> Result<(), Error> {
        const NEEDS_KEYS: &str =
            "it has no effect without `affinity`, `token_aware` or `hot_partitions`";
        let has_affinity = self.affinity != Affinity::None;
        require(
            has_affinity || self.placement == Placement::default(),
            "placement",
            "it has no effect without `affinity`",
        )?;
        require(self.reads_keys() || self.preset_keys.is_empty(), "partition_key", NEEDS_KEYS)?;
        for (table, key) in &self.preset_keys {
            require(
                is_user_table(table),
                "partition_key",
                &format!("{table:?} is not a table's name"),
            )?;
            require(!key.is_empty(), "partition_key", "the attribute's name is empty")?;
        }
        self.refresh_interval.map_or(Ok(()), |interval| {
            require(self.reads_keys(), "table_refresh_interval", NEEDS_KEYS)?;
            require_period(interval, "table_refresh_interval")
        })
    }

    pub(crate) fn index(&self) -> SharedIndex {
        let placement = (self.affinity != Affinity::None).then_some(self.placement);
        SharedIndex::new(placement, self.token_aware)
    }

    pub(crate) fn reads_keys(&self) -> bool {
        self.affinity != Affinity::None || self.token_aware || self.hot_partitions
    }
}

pub(crate) struct Router {
    settings: RoutingSettings,
    tables: Arc<Tables>,
}

impl Router {
    /// Also returns what starts the task that must run for anything to be learnt.
    pub(crate) fn new<S: Source + 'static>(
        mut settings: RoutingSettings,
        source: S,
        random: Random,
    ) -> (Self, impl Fn() -> BoxFuture<'static, ()> + Send) {
        if settings.placement.follows_other_clients() {
            go_random::prepare();
        }
        let tables = Arc::new(Tables::new(std::mem::take(&mut settings.preset_keys)));
        let interval = settings.refresh_interval.unwrap_or(DEFAULT_REFRESH_INTERVAL);
        let learner =
            Learner::new(source, Arc::clone(&tables), settings.token_aware, interval, random);
        let learner = Arc::new(learner);
        (Self { settings, tables }, move || Box::pin(Arc::clone(&learner).run()))
    }

    pub(crate) fn route(&self, operation: Operation, body: &[u8]) -> Option<Route> {
        let RoutingSettings { affinity, placement, token_aware, hot_partitions, .. } =
            self.settings;
        let has_affinity = affinity.covers(operation, body);
        let wants_replica = token_aware && !(has_affinity && placement.follows_other_clients());
        if !(has_affinity || wants_replica || hot_partitions) {
            return None;
        }
        let mut route = None;
        self.for_each_key(operation, body, |table, access, key, map| {
            if hot_partitions && access.index.is_none() {
                table.hot.count_request(key);
            }
            let hash = has_affinity.then(|| KeyHash::new(key, placement));
            let token = map
                .filter(|_| wants_replica)
                .and_then(|map| Some((token_of(key)?, Arc::clone(map))));
            if hash.is_some() || token.is_some() {
                route = Some(Route::add(route.take(), Partition { hash, token }));
            }
        });
        route
    }

    pub(crate) fn is_token_aware(&self) -> bool {
        self.settings.token_aware
    }

    /// One replica of the key that the body of a GetItem names.
    pub(crate) fn replica_of(&self, body: &[u8], index: &SharedIndex) -> Option<usize> {
        let mut token = None;
        self.for_each_key(Operation::GetItem, body, |_, _, key, map| {
            token = token_of(key).zip(map.cloned())
        });
        index.with_latest(|index| Partition { hash: None, token }.coordinator(index, |_| true))?
    }

    pub(crate) fn note_throttled(&self, operation: Operation, body: &[u8]) {
        if self.settings.hot_partitions {
            self.for_each_key(operation, body, |table, access, key, _| {
                if access.index.is_none() {
                    table.hot.count_throttled(key);
                }
            });
        }
    }

    /// A table that has gone may come back with another key.
    pub(crate) fn note_refusal(&self, operation: Operation, body: &[u8], reply: &[u8]) {
        if Refusal::read(reply).is_none_or(|refusal| refusal.kind() != RefusalKind::NoSuchTable) {
            return;
        }
        for_each_access(operation, body, |access| {
            self.tables.peek(access.table, |table| table.mismatched.notify_one());
        });
    }

    /// This request has created, changed or deleted its table.
    pub(crate) fn note_table_change(&self, body: &[u8]) {
        if let Some(name) = table_name(body) {
            self.tables.peek(&name, |table| table.changed.notify_one());
        }
    }

    pub(crate) fn token_routing(&self, table: &str) -> TokenRouting {
        if !self.settings.token_aware {
            return TokenRouting::Off;
        }
        let state = |table: &Table| match table
            .metadata
            .load()
            .as_ref()
            .and_then(|known| known.maps.as_ref())
        {
            Some(maps) => Some(TokenRouting::Active { ranges: maps.table.ranges() }),
            None => {
                table.last_error.lock().clone().map(|reason| TokenRouting::Unavailable { reason })
            }
        };
        self.tables.peek(table.as_bytes(), state).flatten().unwrap_or(TokenRouting::Learning)
    }

    pub(crate) fn hot_partitions(&self, per_table: usize) -> Vec<HotPartition> {
        let tables = self.tables.all();
        tables.iter().flat_map(|table| table.hot.top(&table.name, per_table)).collect()
    }

    pub(crate) fn reset_hot_partitions(&self) {
        self.tables.all().iter().for_each(|table| table.hot.clear());
    }

    /// Visits each partition key whose name is known, with the map of its table or index.
    fn for_each_key(
        &self,
        operation: Operation,
        body: &[u8],
        mut visit: impl FnMut(&Table, &Access<'_>, &PartitionKey<'_>, Option<&Arc<TokenMap>>),
    ) {
        for_each_access(operation, body, |access| {
            self.tables.visit(access.table, |table| {
                let metadata = table.metadata.load();
                let layout = match &*metadata {
                    Some(known) => known.layout(access.index),
                    None => table
                        .preset_key
                        .as_deref()
                        .filter(|_| access.index.is_none())
                        .map(|key| (key, None)),
                };
                match layout.and_then(|(name, map)| Some((access.key(name)?, map))) {
                    Some((key, map)) => visit(table, &access, &key, map),
                    None if metadata.is_some() => table.mismatched.notify_one(),
                    None => {}
                }
            });
        });
    }
}
