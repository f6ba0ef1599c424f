//! One node's pools: one for each runtime that sends it requests.
//!
//! A task drives each connection. On another runtime than its requests', that task could be parked
//! or ended while they wait for it.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::runtime::{Handle, Id};
use tokio::time::Instant;

use super::learned_limits::LearnedLimits;
use super::pool::Pool;
use crate::transport::connector::Dialer;
use crate::transport::http1::PoolSettings;

pub(super) struct NodePools {
    dialer: Arc<Dialer>,
    settings: PoolSettings,
    learned: Arc<LearnedLimits>,
    pools: ArcSwap<Vec<(Id, Arc<Pool>)>>,
    /// Whoever changes `pools` holds this lock.
    is_closed: Mutex<bool>,
}

impl NodePools {
    pub(super) fn new(dialer: Dialer, settings: PoolSettings) -> Arc<Self> {
        Arc::new(Self {
            dialer: Arc::new(dialer),
            settings,
            learned: Arc::default(),
            pools: ArcSwap::default(),
            is_closed: Mutex::new(false),
        })
    }

    /// `None` if the caller's runtime has no pool.
    #[inline]
    pub(super) fn with_own<R>(&self, visit: impl FnOnce(&Arc<Pool>) -> R) -> Option<R> {
        let runtime = Handle::current().id();
        self.pools.load().iter().find(|(id, _)| *id == runtime).map(|(_, pool)| visit(pool))
    }

    /// The pool of the caller's runtime. A new one replaces those that are unused, as are those of
    /// runtimes that have ended.
    pub(super) fn own(&self) -> Arc<Pool> {
        let is_closed = self.is_closed.lock();
        self.with_own(Arc::clone).unwrap_or_else(|| {
            let (pool, mut pools) = (self.new_pool(), Vec::clone(&self.pools.load()));
            pool.set_closed(*is_closed);
            pools.retain(|(_, pool)| !pool.is_unused());
            pools.push((Handle::current().id(), Arc::clone(&pool)));
            self.pools.store(Arc::new(pools));
            pool
        })
    }

    /// A pool that is the caller's alone.
    pub(super) fn new_pool(&self) -> Arc<Pool> {
        Pool::new(Arc::clone(&self.dialer), self.settings.clone(), Arc::clone(&self.learned))
    }

    pub(super) fn chose_http1(&self, now: Instant) -> bool {
        self.learned.http1_until.load().as_deref().is_some_and(|&until| now < until)
    }

    pub(super) fn has_been_used(&self) -> bool {
        !self.pools.load().is_empty()
    }

    pub(super) fn set_closed(&self, is_closed: bool) {
        let mut flag = self.is_closed.lock();
        *flag = is_closed;
        self.pools.load().iter().for_each(|(_, pool)| pool.set_closed(is_closed));
    }

    /// See [`Pool::sweep`].
    pub(super) fn sweep(&self, idle_timeout: Duration) {
        self.pools.load().iter().for_each(|(_, pool)| pool.sweep(idle_timeout));
    }

    pub(super) fn connections(&self) -> usize {
        self.pools.load().iter().map(|(_, pool)| pool.connections()).sum()
    }
}
