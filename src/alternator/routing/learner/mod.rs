//! The background work that keeps each table's key and placement current.

#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::mem::{Discriminant, discriminant};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::schema::Schema;
use super::source::{LearnError, Source};
use super::tables::{Table, TableMetadata, Tables};
use super::tokens::{Address, MapReader, Maps};
use crate::environment::Random;

/// The pause after a first failure. It doubles with each further one, up to the refresh interval.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
/// A request that does not match the known schema has it read again. While those reads find no
/// change, the pause between them doubles, up to this.
const LONGEST_RECHECK_PAUSE: Duration = Duration::from_secs(5);
/// Clients that start together, or see the same node join, spread their reads over this long.
const STAGGER: Duration = Duration::from_secs(1);
/// A table that no request has used for this long is forgotten.
const IDLE_EXPIRY: Duration = Duration::from_secs(600);
/// The same, for a table whose schema could not be read.
const UNDESCRIBED_IDLE_EXPIRY: Duration = Duration::from_secs(10);
/// A vnode ring that shows no sign of change is still read again after this many intervals.
const RING_LIFETIME: u32 = 60;
const CONCURRENT_READS: usize = 4;
const MAX_MAP_BYTES: usize = 64 << 20;

pub(super) struct Learner<S> {
    source: S,
    tables: Arc<Tables>,
    token_aware: bool,
    interval: Duration,
    random: Random,
    reads: Semaphore,
    maps: MapReader,
    warned: Mutex<HashSet<Discriminant<LearnError>>>,
}

/// When one table was last mapped, and how its recent tries went.
#[derive(Default)]
struct Progress {
    mapped_at: Option<Instant>,
    map_is_due: bool,
    failures: u32,
    /// How many reads in a row were prompted by a mismatch and found the schema unchanged.
    needless_rechecks: u32,
}

impl<S: Source> Learner<S> {
    pub(super) fn new(
        source: S,
        tables: Arc<Tables>,
        token_aware: bool,
        interval: Duration,
        random: Random,
    ) -> Self {
        Self {
            source,
            tables,
            token_aware,
            interval,
            random,
            reads: Semaphore::new(CONCURRENT_READS),
            maps: MapReader::default(),
            warned: Mutex::default(),
        }
    }

    pub(super) async fn run(self: Arc<Self>) {
        let mut new_tables = self.tables.subscribe();
        let new_tables = futures_util::stream::poll_fn(|cx| new_tables.poll_recv(cx));
        new_tables.for_each_concurrent(None, |table| self.keep_current(table)).await;
    }

    /// Refreshes one table's metadata until the table falls out of use. Nothing else reads that
    /// metadata from the cluster, so many requests for a new table cause only one read.
    async fn keep_current(&self, table: Arc<Table>) {
        if table.preset_key.is_some() && !self.token_aware {
            return;
        }
        let mut change = pin!(self.source.next_change());
        let mut progress = Progress::default();
        while self.is_still_used(&table).await {
            self.learn(&table, &mut progress).await;
            let wait = match progress.failures {
                0 => self.interval,
                failures => doubled(failures - 1).min(self.interval),
            };
            let next_recheck =
                Instant::now() + doubled(progress.needless_rechecks).min(LONGEST_RECHECK_PAUSE);
            let recheck = async {
                table.mismatched.notified().await;
                sleep_until(next_recheck).await;
            };
            let timer = sleep(self.random.jitter(wait, 0.75, 1.0));
            tokio::select! {
                biased;
                () = timer => (progress.map_is_due, progress.needless_rechecks) = (true, 0),
                () = recheck, if progress.failures == 0 => progress.needless_rechecks += 1,
                () = table.changed.notified() => (progress.failures, progress.needless_rechecks) = (0, 0),
                changed = &mut change, if self.token_aware => {
                    if !changed {
                        return;
                    }
                    progress.map_is_due = true;
                    change.set(self.source.next_change());
                }
            }
        }
        self.tables.forget(&table);
    }

    /// Waits for a request, so that an idle table costs the cluster nothing.
    async fn is_still_used(&self, table: &Table) -> bool {
        if table.preset_key.is_some() {
            table.next_use().await;
            return true;
        }
        let expiry =
            if table.metadata.load().is_some() { IDLE_EXPIRY } else { UNDESCRIBED_IDLE_EXPIRY };
        timeout(expiry, table.next_use()).await.is_ok()
    }

    async fn learn(&self, table: &Table, progress: &mut Progress) {
        let Err(error) = self.refresh(table, progress).await else {
            progress.failures = 0;
            *table.last_error.lock() = None;
            return;
        };
        progress.failures = progress.failures.saturating_add(1);
        let is_recent = progress.mapped_at.is_some_and(|time| time.elapsed() < 2 * self.interval);
        match error {
            LearnError::NoSuchTable => table.metadata.store(None),
            // The failure may be transient, so a map that was read recently stays in use.
            LearnError::Failed(_) if is_recent => return,
            _ => table
                .metadata
                .store(table.metadata.load_full().map(|known| metadata(&known.schema, None))),
        }
        self.report(table, &error);
    }

    async fn refresh(&self, table: &Table, progress: &mut Progress) -> Result<(), LearnError> {
        let schema = self.with_permit(Schema::describe(&self.source, &table.name)).await?;
        if table.metadata.load().as_ref().is_none_or(|known| known.schema != schema) {
            table.metadata.store(Some(metadata(&schema, None)));
            (progress.map_is_due, progress.needless_rechecks) = (true, 0);
        }
        if self.token_aware && progress.map_is_due {
            sleep(self.random.jitter(STAGGER.min(self.interval), 0.0, 1.0)).await;
            let lifetime = self.random.jitter(self.interval * RING_LIFETIME, 0.5, 1.0);
            let read = self.maps.read(&self.source, &table.name, &schema, lifetime);
            let maps = self.with_permit(read).await?;
            self.check(table, &maps)?;
            table.metadata.store(Some(metadata(&schema, Some(maps))));
            (progress.mapped_at, progress.map_is_due) = (Some(Instant::now()), false);
        }
        Ok(())
    }

    /// Runs `read` once fewer than [`CONCURRENT_READS`] others are running.
    async fn with_permit<T>(&self, read: impl Future<Output = T>) -> T {
        let _permit = self.reads.acquire().await;
        read.await
    }

    /// Refuses maps that name no discovered node, or that would take the maps of all tables
    /// together over the memory limit.
    fn check(&self, table: &Table, maps: &Maps) -> Result<(), LearnError> {
        let members = self.source.members();
        let mut known = members.iter().filter_map(Address::aliases).flatten();
        if !known.any(|address| maps.table.addresses().contains(&address)) {
            return Err(LearnError::NoDiscoveredReplica);
        }
        let others = self.tables.all().into_iter().filter(|other| other.name != table.name);
        // A ring that several tables share counts once.
        let mut counted = HashSet::from([Arc::as_ptr(&maps.table)]);
        let mut size = |maps: &Maps| counted.insert(Arc::as_ptr(&maps.table)).then(|| maps.bytes());
        let held: usize =
            others.filter_map(|other| size(other.metadata.load().as_ref()?.maps.as_ref()?)).sum();
        if held + maps.bytes() > MAX_MAP_BYTES {
            return Err(LearnError::TooLarge("more than 64 MiB for all tables"));
        }
        Ok(())
    }

    /// Records the error, and warns once for each kind. A missing table gets no warning, because
    /// the caller's own request fails with that error.
    fn report(&self, table: &Table, error: &LearnError) {
        *table.last_error.lock() = Some(error.to_string());
        let has_key = table.metadata.load().is_some();
        let is_harmless =
            matches!(error, LearnError::NoSuchTable) || (has_key && !self.token_aware);
        if is_harmless || !self.warned.lock().insert(discriminant(error)) {
            return;
        }
        let subject = if has_key { "placement" } else { "partition key" };
        tracing::warn!(
            table = table.name,
            "cannot learn the table's {subject}, so it gets ordinary balancing: {error}"
        );
    }
}

fn metadata(schema: &Schema, maps: Option<Maps>) -> Arc<TableMetadata> {
    Arc::new(TableMetadata { schema: schema.clone(), maps })
}

fn doubled(times: u32) -> Duration {
    FIRST_PAUSE * (1 << times.min(16))
}
