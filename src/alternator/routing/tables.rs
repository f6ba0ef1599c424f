//! What is known of the tables in use. Requests read it without a lock and never wait for it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::hot::HotKeys;
use super::schema::Schema;
use super::tokens::{Maps, TokenMap};

/// Further tables are balanced in the ordinary way until one of these falls out of use.
pub(super) const MAX_TABLES: usize = 1024;
/// DynamoDB's limit.
const MAX_NAME_BYTES: usize = 255;

pub(super) struct Tables {
    /// With the usual few tables, comparing names costs less than hashing one.
    by_name: ArcSwap<BTreeMap<Box<[u8]>, Arc<Table>>>,
    /// Hands each new table to the learner. The lock also orders changes to `by_name`.
    new_tables: Mutex<mpsc::UnboundedSender<Arc<Table>>>,
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) name: String,
    /// The name of the partition key, if the user gave it.
    pub(super) preset_key: Option<String>,
    pub(super) metadata: ArcSwapOption<TableMetadata>,
    /// Why the last try at learning failed.
    pub(super) last_error: Mutex<Option<String>>,
    pub(super) hot: HotKeys,
    used: AtomicBool,
    first_use: Notify,
    /// A request did not match the known schema. Either the table has changed, or the request is
    /// invalid.
    pub(super) mismatched: Notify,
    /// This client has created, changed or deleted the table.
    pub(super) changed: Notify,
}

/// What has been read from the cluster about one table.
pub(super) struct TableMetadata {
    pub(super) schema: Schema,
    pub(super) maps: Option<Maps>,
}

impl Tables {
    pub(super) fn new(preset_keys: HashMap<String, String>) -> Self {
        let preset = |(name, key): (String, String)| {
            let table = Arc::new(Table { name, preset_key: Some(key), ..Table::default() });
            (table.name.as_bytes().into(), table)
        };
        let by_name = ArcSwap::from_pointee(preset_keys.into_iter().map(preset).collect());
        Self { by_name, new_tables: Mutex::new(mpsc::unbounded_channel().0) }
    }

    /// Every table that is known now, and then each new one. An earlier subscriber gets no more.
    pub(super) fn subscribe(&self) -> mpsc::UnboundedReceiver<Arc<Table>> {
        let (sender, receiver) = mpsc::unbounded_channel();
        let mut new_tables = self.new_tables.lock();
        *new_tables = sender;
        self.all().into_iter().for_each(|table| _ = new_tables.send(table));
        receiver
    }

    /// Runs `read` on a table that is already known.
    pub(super) fn peek<T>(&self, name: &[u8], read: impl FnOnce(&Table) -> T) -> Option<T> {
        self.by_name.load().get(name).map(|table| read(table))
    }

    /// Like [`peek`](Self::peek), and notes that the table is in use, so that it is learnt.
    pub(super) fn visit(&self, name: &[u8], read: impl FnOnce(&Table)) {
        let known = self.by_name.load();
        match known.get(name) {
            Some(table) => {
                table.note_use();
                read(table);
            }
            None if known.len() < MAX_TABLES => self.admit(name),
            None => {}
        }
    }

    /// In order of name.
    pub(super) fn all(&self) -> Vec<Arc<Table>> {
        self.by_name.load().values().cloned().collect()
    }

    pub(super) fn forget(&self, table: &Table) {
        let _changing = self.new_tables.lock();
        let mut known = BTreeMap::clone(&self.by_name.load());
        known.remove(table.name.as_bytes());
        self.by_name.store(Arc::new(known));
    }

    #[cold]
    fn admit(&self, name: &[u8]) {
        let Some(text) = str::from_utf8(name).ok().filter(|name| is_user_table(name)) else {
            return;
        };
        let new_tables = self.new_tables.lock();
        let known = self.by_name.load();
        if known.len() < MAX_TABLES && !known.contains_key(name) {
            let table =
                Arc::new(Table { name: text.to_owned(), used: true.into(), ..Table::default() });
            let mut known = BTreeMap::clone(&known);
            known.insert(name.into(), Arc::clone(&table));
            self.by_name.store(Arc::new(known));
            // It fails only while no learner runs. The next is handed every table.
            let _ = new_tables.send(table);
        }
    }
}

/// Whether Alternator would accept the name, which also makes it safe in a log.
pub(super) fn is_user_table(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
        && !name.starts_with(".scylla.alternator.")
}

impl Table {
    /// Reads the flag before setting it, so that it is written only once between refreshes and
    /// threads do not contend for its cache line.
    fn note_use(&self) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
            self.first_use.notify_one();
        }
    }

    /// Returns once the table has been used since this last returned.
    pub(super) async fn next_use(&self) {
        while !self.used.swap(false, Relaxed) {
            self.first_use.notified().await;
        }
    }
}

impl TableMetadata {
    /// The name of the partition key of the table or one of its indexes, and its map if known.
    pub(super) fn layout(&self, index: Option<&[u8]>) -> Option<(&str, Option<&Arc<TokenMap>>)> {
        let Self { schema, maps } = self;
        let Some(index) = index else {
            return Some((&schema.key, maps.as_ref().map(|maps| &maps.table)));
        };
        if let Some(at) = schema.local_indexes.iter().position(|name| name.as_bytes() == index) {
            let map = maps.as_ref().and_then(|maps| maps.local_indexes.get(at)?.as_ref());
            return Some((&schema.key, map));
        }
        let at = schema.global_indexes.iter().position(|global| global.name.as_bytes() == index)?;
        let map = maps.as_ref().and_then(|maps| maps.global_indexes.get(at)?.as_ref());
        Some((&schema.global_indexes[at].key, map))
    }
}
