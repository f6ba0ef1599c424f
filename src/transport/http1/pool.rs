//! One node's connections, the requests that wait for one, and the dials that add to them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::connection::Connection;
use super::dials::{DialStart, Dials};
use super::kept::Kept;
use crate::call::{OpenOptions, TransportError};
use crate::environment::Random;
use crate::sync::{Spares, thread_stripe};
use crate::transport::connector::Dialer;
use crate::transport::dial_error::{copies, dial_error, fails_later_waiter, is_local};

/// Idle connections that stay for the whole idle timeout. Any more are left from a spike.
const RESERVE: usize = 8;
/// How long those stay idle.
const SURPLUS_TIMEOUT: Duration = Duration::from_secs(10);
/// With fewer connections, a thread would seldom find one of its own, and would search the others'.
const LEAST_FOR_SPARES: usize = 16;

#[derive(Clone)]
pub(crate) struct PoolSettings {
    pub(crate) max_connections: usize,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_age: Duration,
    #[cfg_attr(not(feature = "http2"), expect(dead_code))]
    pub(crate) ping_interval: Duration,
    pub(crate) random: Random,
}

pub(super) struct Pool {
    pub(super) dialer: Dialer,
    pub(super) settings: PoolSettings,
    state: Mutex<State>,
    /// Idle connections that `state` still counts as in use. There are none while a request waits.
    spares: Spares<Box<Kept>>,
}

#[derive(Default)]
struct State {
    /// The latest is last, so that surplus connections age out.
    #[expect(clippy::vec_box, reason = "a connection moves several times in each request")]
    idle: Vec<Box<Kept>>,
    in_use: usize,
    dials: Dials,
    waiters: VecDeque<Waiter>,
    is_closed: bool,
}

struct Waiter {
    since: Instant,
    options: OpenOptions,
    sender: oneshot::Sender<Result<Checkout, TransportError>>,
    /// Dials run here, since whoever frees room for one may be about to park its own runtime.
    runtime: Handle,
}

/// A connection in use. Dropping it closes the connection.
pub(super) struct Checkout {
    /// `None` only once it has been given back.
    kept: Option<Box<Kept>>,
    pub(super) pool: Arc<Pool>,
}

impl Pool {
    pub(super) fn new(dialer: Dialer, settings: PoolSettings) -> Arc<Self> {
        Arc::new(Self { dialer, settings, state: Mutex::default(), spares: Spares::default() })
    }

    /// Locks the state, with every idle connection in it.
    fn recall(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let before = state.idle.len();
        state.idle.extend(self.spares.recall());
        if state.idle.len() > before {
            state.in_use -= state.idle.len() - before;
            state.idle.sort_by_key(|kept| kept.proven_at);
        }
        state
    }

    /// An idle connection, if there is one. It may have only just been closed.
    #[inline]
    pub(super) fn reuse(self: &Arc<Self>, now: Instant) -> Option<Checkout> {
        let stripe = thread_stripe();
        loop {
            let kept = (self.spares.take(stripe))
                .or_else(|| self.state.lock().take_idle(None))
                .or_else(|| self.spares.steal(stripe))?;
            let mut checkout = self.check_out(kept);
            if checkout.begin(now) {
                return Some(checkout);
            }
        }
    }

    /// Takes whichever comes first, a connection that is given back or a new one. It waits for
    /// the connect timeout unless its runtime has a dial under way, which has a limit of its own.
    pub(super) async fn open(
        self: &Arc<Self>,
        options: OpenOptions,
    ) -> Result<Checkout, TransportError> {
        loop {
            let mut receiver = self.join_queue(options);
            let granted = loop {
                match timeout(options.connect_timeout, &mut receiver).await {
                    Ok(granted) => break granted,
                    Err(_) if !self.state.lock().dials.any_on(Handle::current().id()) => {
                        return Err(TransportError::Busy);
                    }
                    Err(_) => {}
                }
            };
            let mut checkout = granted.map_err(|_| TransportError::Busy)??;
            // A new connection is used even if it has expired already, or none might ever be.
            let is_new = !checkout.kept().connection.was_idle;
            if checkout.begin(Instant::now()) || is_new {
                return Ok(checkout);
            }
        }
    }

    /// An idle connection that will do is granted at once.
    fn join_queue(
        self: &Arc<Self>,
        options: OpenOptions,
    ) -> oneshot::Receiver<Result<Checkout, TransportError>> {
        let (mut state, (sender, receiver)) = (self.recall(), oneshot::channel());
        if let Some(kept) = state.take_idle(options.proven_since) {
            sender.send(Ok(self.check_out(kept))).ok();
            return receiver;
        }
        let (since, runtime) = (Instant::now(), Handle::current());
        state.waiters.push_back(Waiter { since, options, sender, runtime });
        if !state.idle.is_empty() && state.connections() >= self.settings.max_connections {
            state.idle.remove(0);
        }
        self.start_dials(state);
        receiver
    }

    /// `kept` must be counted as in use.
    #[inline]
    fn check_out(self: &Arc<Self>, kept: Box<Kept>) -> Checkout {
        Checkout { kept: Some(kept), pool: Arc::clone(self) }
    }

    /// Gives a connection to the request that has waited longest, or keeps it.
    fn give(self: &Arc<Self>, mut state: MutexGuard<'_, State>, mut kept: Box<Kept>) {
        while let Some(waiter) = state.waiters.pop_front() {
            if !waiter.sender.is_closed() {
                state.in_use += 1;
                drop(state);
                if let Err(Ok(unwanted)) = waiter.sender.send(Ok(self.check_out(kept))) {
                    unwanted.give_back();
                }
                return;
            }
        }
        if !state.is_closed {
            kept.connection.was_idle = true;
            state.idle.push(kept);
            if state.connections() >= LEAST_FOR_SPARES {
                self.spares.allow(thread_stripe());
            }
        }
    }

    /// Starts a dial for each waiter that has none, within the limits.
    fn start_dials(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        // Only the waiters that could get a dial are checked, which keeps this from being quadratic.
        let has_waiters = !state.waiters.is_empty();
        let (mut waiting, places) = (0, state.dials.places(has_waiters));
        while waiting < places
            && let Some(waiter) = state.waiters.get(waiting)
        {
            if waiter.sender.is_closed() {
                state.waiters.remove(waiting);
            } else {
                waiting += 1;
            }
        }
        while state.waiters.pop_back_if(|waiter| waiter.sender.is_closed()).is_some() {}
        let (Some(first), Some(last)) = (state.waiters.front(), state.waiters.back()) else {
            return;
        };
        let runtime = last.runtime.clone();
        let start = DialStart { time: Instant::now(), runtime: runtime.id() };
        let (limit, oldest_waiter) = (last.options.connect_timeout, first.since);
        state.dials.forget_parked(start, limit);
        let wanted = waiting.saturating_sub(state.dials.reliable(start.runtime, oldest_waiter));
        let room = self.settings.max_connections.saturating_sub(state.connections());
        // Every place may be taken by a runtime that is parked.
        let least = usize::from(!state.dials.any_on(start.runtime));
        let count = wanted.min(places.saturating_sub(state.dials.len()).max(least)).min(room);
        state.dials.begin(start, count);
        // A runtime that is ending drops a new task at once, and that takes the lock.
        drop(state);
        for _ in 0..count {
            runtime.spawn(Dial { pool: Some(Arc::clone(self)), start }.run(limit));
        }
    }

    /// One dead connection casts doubt on those that have not worked since it was last used.
    pub(super) fn close_unproven(&self, since: Instant) {
        self.recall().idle.retain(|kept| kept.is_proven(Some(since)));
    }

    /// Closes what the server has closed, what has expired, and what has been idle for too long.
    pub(super) fn sweep(&self, idle_timeout: Duration) {
        let (idle, now) = (&mut self.recall().idle, Instant::now());
        let mut left = idle.len();
        idle.retain_mut(|kept| {
            let limit =
                if left > RESERVE { SURPLUS_TIMEOUT.min(idle_timeout) } else { idle_timeout };
            left -= 1;
            !kept.has_expired(now, limit) && kept.connection.is_open()
        });
    }

    /// A closed pool closes idle connections at once, and the others as their requests end.
    pub(super) fn set_closed(&self, is_closed: bool) {
        let mut state = self.recall();
        state.is_closed = is_closed;
        if is_closed {
            state.idle.clear();
        }
    }

    pub(super) fn connections(&self) -> usize {
        self.state.lock().connections()
    }

    pub(super) fn has_waiters(&self) -> bool {
        self.state.lock().has_waiters()
    }

    pub(super) fn is_exhausted(&self) -> bool {
        let state = self.state.lock();
        state.in_use >= self.settings.max_connections && state.has_waiters()
    }
}

impl State {
    fn take_idle(&mut self, proven_since: Option<Instant>) -> Option<Box<Kept>> {
        self.idle.pop_if(|kept| kept.is_proven(proven_since)).inspect(|_| self.in_use += 1)
    }

    fn has_waiters(&self) -> bool {
        self.waiters.iter().rev().any(|waiter| !waiter.sender.is_closed())
    }

    fn connections(&self) -> usize {
        self.idle.len() + self.in_use + self.dials.len()
    }
}

impl Checkout {
    #[inline]
    pub(super) fn kept(&self) -> &Kept {
        self.kept.as_ref().expect("a checkout has its connection until it is consumed")
    }

    #[inline]
    pub(super) fn kept_mut(&mut self) -> &mut Kept {
        self.kept.as_mut().expect("a checkout has its connection until it is consumed")
    }

    /// Starts an exchange, and says whether the connection can take it.
    #[inline]
    fn begin(&mut self, now: Instant) -> bool {
        // No sweep has run if the process was frozen, or the sweeps' runtime parked.
        let (idle_timeout, kept) = (self.pool.settings.idle_timeout, self.kept_mut());
        let is_usable = !kept.has_expired(now, idle_timeout) && kept.connection.is_ready();
        kept.last_used = now;
        is_usable
    }

    #[inline]
    pub(super) fn give_back(mut self) {
        let Some(mut kept) = self.kept.take() else { return };
        (kept.proven_at, kept.connection.was_idle) = (Instant::now(), true);
        if let Some(kept) = self.pool.spares.keep(thread_stripe(), kept) {
            let mut state = self.pool.state.lock();
            state.in_use -= 1;
            self.pool.give(state, kept);
        }
    }
}

impl Drop for Checkout {
    #[inline]
    fn drop(&mut self) {
        if self.kept.take().is_some() {
            let mut state = self.pool.state.lock();
            state.in_use -= 1;
            self.pool.start_dials(state);
        }
    }
}

/// A dial is a task of its own, so it finishes into the pool even if its request has left.
struct Dial {
    /// `None` once it has ended.
    pool: Option<Arc<Pool>>,
    start: DialStart,
}

impl Dial {
    async fn run(mut self, limit: Duration) {
        let Some(pool) = self.pool.clone() else { return };
        let opened = Connection::open(&pool.dialer, limit).await;
        self.pool = None;
        let mut state = pool.recall();
        state.dials.end(self.start);
        match opened {
            // Its runtime was parked for so long that another dial has taken its place.
            Ok(_) if state.connections() >= pool.settings.max_connections => {}
            Ok(connection) => {
                // Jitter keeps connections that were opened together from retiring together.
                let (now, PoolSettings { max_age, random, .. }) = (Instant::now(), &pool.settings);
                let retires_at = now + random.jitter(*max_age, 0.75, 1.0);
                let kept = Kept {
                    connection,
                    last_used: now,
                    proven_at: now,
                    retires_at,
                    has_answered: false,
                    server_timeout: None,
                };
                pool.give(state, Box::new(kept));
                pool.start_dials(pool.state.lock());
            }
            // The waiters' best chance is then a connection that is in use now.
            Err(error) if is_local(&error) && state.in_use > 0 => {}
            Err(error) => {
                // Waiters move to another node without a dial each.
                let fails = |it: &Waiter| {
                    it.since <= self.start.time || fails_later_waiter(&error, &it.options)
                };
                let failed: VecDeque<_>;
                (failed, state.waiters) = state.waiters.drain(..).partition(fails);
                pool.start_dials(state);
                for (waiter, error) in failed.into_iter().zip(copies(error)) {
                    waiter.sender.send(Err(dial_error(error))).ok();
                }
            }
        }
    }
}

/// The dial's runtime has ended. The waiters, which may be on other runtimes, try again.
impl Drop for Dial {
    fn drop(&mut self) {
        if let Some(pool) = &self.pool {
            let mut state = pool.state.lock();
            state.dials.end(self.start);
            state.waiters.clear();
        }
    }
}
