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
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::schema::Schema;
use super::source::{Source, Trouble};
use super::tables::{Knowledge, Table, Tables};
use super::tokens::{Address, Maps, read_maps};
use crate::environment::Random;

/// The pause after a first failure. It doubles with each further one, up to the refresh interval.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
/// Requests that keep failing to fit the schema have it checked no less often than this.
const LONGEST_DOUBT: Duration = Duration::from_secs(5);
/// Clients that start together, or see the same node join, spread their reads over this long.
const STAGGER: Duration = Duration::from_secs(1);
/// How long a table is remembered without use, and how long if it could not be described.
const MEMORY: Duration = Duration::from_secs(600);
const SHORT_MEMORY: Duration = Duration::from_secs(10);
const CONCURRENT_READS: usize = 4;
const MAX_MAP_BYTES: usize = 64 << 20;

pub(super) struct Learner<S> {
    source: S,
    tables: Arc<Tables>,
    token_aware: bool,
    interval: Duration,
    random: Random,
    reads: Semaphore,
    warned: Mutex<HashSet<Discriminant<Trouble>>>,
}

/// When one table was last mapped, and how its recent tries went.
#[derive(Default)]
struct Progress {
    mapped_at: Option<Instant>,
    map_is_due: bool,
    failures: u32,
    idle_doubts: u32,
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
            warned: Mutex::default(),
        }
    }

    pub(super) async fn run(self, mut arrivals: mpsc::UnboundedReceiver<Arc<Table>>) {
        let arrivals = futures_util::stream::poll_fn(|cx| arrivals.poll_recv(cx));
        arrivals.for_each_concurrent(None, |table| self.tend(table)).await;
    }

    /// One table's whole life. Since only this asks about the table, no question is asked twice.
    async fn tend(&self, table: Arc<Table>) {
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
            let next_doubt = Instant::now() + doubled(progress.idle_doubts).min(LONGEST_DOUBT);
            let doubt = async {
                table.doubted.notified().await;
                sleep_until(next_doubt).await;
            };
            let timer = sleep(self.random.jitter(wait, 0.75, 1.0));
            tokio::select! {
                biased;
                () = timer => (progress.map_is_due, progress.idle_doubts) = (true, 0),
                () = doubt, if progress.failures == 0 => progress.idle_doubts += 1,
                () = table.changed.notified() => (progress.failures, progress.idle_doubts) = (0, 0),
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
        let memory = if table.knowledge.load().is_some() { MEMORY } else { SHORT_MEMORY };
        timeout(memory, table.next_use()).await.is_ok()
    }

    async fn learn(&self, table: &Table, progress: &mut Progress) {
        let Err(trouble) = self.refresh(table, progress).await else {
            progress.failures = 0;
            *table.trouble.lock() = None;
            return;
        };
        progress.failures = progress.failures.saturating_add(1);
        let is_recent = progress.mapped_at.is_some_and(|time| time.elapsed() < 2 * self.interval);
        match trouble {
            Trouble::NoSuchTable => table.knowledge.store(None),
            // A passing failure leaves a recent map in use.
            Trouble::Failed(_) if is_recent => return,
            _ => table
                .knowledge
                .store(table.knowledge.load_full().map(|known| knowledge(&known.schema, None))),
        }
        self.report(table, &trouble);
    }

    async fn refresh(&self, table: &Table, progress: &mut Progress) -> Result<(), Trouble> {
        let schema = self.in_turn(Schema::describe(&self.source, &table.name)).await?;
        if table.knowledge.load().as_ref().is_none_or(|known| known.schema != schema) {
            table.knowledge.store(Some(knowledge(&schema, None)));
            (progress.map_is_due, progress.idle_doubts) = (true, 0);
        }
        if self.token_aware && progress.map_is_due {
            sleep(self.random.jitter(STAGGER.min(self.interval), 0.0, 1.0)).await;
            let maps = self.in_turn(read_maps(&self.source, &table.name, &schema)).await?;
            self.check(table, &maps)?;
            table.knowledge.store(Some(knowledge(&schema, Some(maps))));
            (progress.mapped_at, progress.map_is_due) = (Some(Instant::now()), false);
        }
        Ok(())
    }

    async fn in_turn<T>(&self, read: impl Future<Output = T>) -> T {
        let _turn = self.reads.acquire().await;
        read.await
    }

    /// Whether new maps are of any use, and fit beside those of the other tables.
    fn check(&self, table: &Table, maps: &Maps) -> Result<(), Trouble> {
        let members = self.source.members();
        let mut known = members.iter().filter_map(Address::aliases).flatten();
        if !known.any(|address| maps.table.addresses().contains(&address)) {
            return Err(Trouble::Strangers);
        }
        let others = self.tables.all().into_iter().filter(|other| other.name != table.name);
        let held: usize = others
            .filter_map(|other| Some(other.knowledge.load().as_ref()?.maps.as_ref()?.bytes()))
            .sum();
        if held + maps.bytes() > MAX_MAP_BYTES {
            return Err(Trouble::TooLarge("more than 64 MiB for all tables"));
        }
        Ok(())
    }

    /// Warns once for each kind of trouble. A missing table is the caller's own business.
    fn report(&self, table: &Table, trouble: &Trouble) {
        *table.trouble.lock() = Some(trouble.to_string());
        let has_key = table.knowledge.load().is_some();
        let is_harmless = matches!(trouble, Trouble::NoSuchTable) || (has_key && !self.token_aware);
        if is_harmless || !self.warned.lock().insert(discriminant(trouble)) {
            return;
        }
        let subject = if has_key { "placement" } else { "partition key" };
        tracing::warn!(
            table = table.name,
            "cannot learn the table's {subject}, so it gets ordinary balancing: {trouble}"
        );
    }
}

fn knowledge(schema: &Schema, maps: Option<Maps>) -> Arc<Knowledge> {
    Arc::new(Knowledge { schema: schema.clone(), maps })
}

fn doubled(times: u32) -> Duration {
    FIRST_PAUSE * (1 << times.min(16))
}
