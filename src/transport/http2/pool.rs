//! One runtime's HTTP/2 connections to one node, and the requests that wait for a stream on one.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::connection::{Connection, Listener};
use super::exchange::{Origin, StreamExchange};
use super::handshake;
use super::learned_limits::LearnedLimits;
use super::slot::Slot;
use crate::call::{OpenOptions, TransportError};
use crate::race::REDIAL_DELAY;
use crate::transport::connector::Dialer;
use crate::transport::dial_error::{copies, dial_error, fails_later_waiter, is_local};
use crate::transport::http1::PoolSettings;

const MAX_DIALS: usize = 8;
/// The least limit on streams that RFC 9113 recommends to servers.
const PRESUMED_LIMIT: usize = 100;

/// `None` if the node chose HTTP/1.1.
pub(super) type Opened = Result<Option<StreamExchange>, TransportError>;

pub(super) struct Pool {
    dialer: Arc<Dialer>,
    settings: PoolSettings,
    learned: Arc<LearnedLimits>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Those that take new streams. The first with room is used, so that the others become idle.
    connections: Vec<Member>,
    dials: usize,
    /// The latest dial's connection, which may still be waiting for the server's SETTINGS.
    newest: Weak<Connection>,
    waiters: VecDeque<Waiter>,
    /// The latest connection's limit on streams.
    usual_limit: Option<usize>,
    last_dial: Option<Instant>,
    is_closed: bool,
}

struct Member {
    connection: Arc<Connection>,
    retires_at: Instant,
    /// When a sweep first found it without a stream.
    idle_since: Option<Instant>,
}

struct Waiter {
    since: Instant,
    options: OpenOptions,
    sender: oneshot::Sender<Opened>,
    /// The pool's. A stream may be dropped on any other, and that may start a dial.
    runtime: Handle,
}

/// Answers for waiters. One that is not wanted frees its slot, so they are sent outside the lock.
type Answers = Vec<(oneshot::Sender<Opened>, Opened)>;

impl Pool {
    pub(super) fn new(
        dialer: Arc<Dialer>,
        settings: PoolSettings,
        learned: Arc<LearnedLimits>,
    ) -> Arc<Self> {
        Arc::new(Self { dialer, settings, learned, state: Mutex::default() })
    }

    /// Whether it has no working connection, and no dial.
    pub(super) fn is_unused(&self) -> bool {
        let state = self.state.lock();
        state.dials == 0 && state.connections.iter().all(|member| member.connection.is_retired())
    }

    pub(super) fn try_open(&self, now: Instant) -> Option<StreamExchange> {
        self.take_stream(&mut self.state.lock(), now, None)
    }

    /// Waits for the connect timeout unless a dial is under way, which has a limit of its own.
    pub(super) async fn open(self: &Arc<Self>, options: OpenOptions) -> Opened {
        let (sender, mut receiver) = oneshot::channel();
        {
            let (mut state, since) = (self.state.lock(), Instant::now());
            if let Some(exchange) = self.take_stream(&mut state, since, options.proven_since) {
                return Ok(Some(exchange));
            }
            if options.proven_since.is_none()
                && let Some(exchange) = state.early_stream(options)
            {
                return Ok(Some(exchange));
            }
            state.waiters.push_back(Waiter { since, options, sender, runtime: Handle::current() });
            self.serve(state, Answers::new());
        }
        loop {
            match timeout(options.connect_timeout, &mut receiver).await {
                Ok(opened) => return opened.unwrap_or(Err(TransportError::Busy)),
                Err(_) if self.state.lock().dials == 0 => return Err(TransportError::Busy),
                Err(_) => {}
            }
        }
    }

    /// Starts a dial that no request waits for, unless there has been one.
    pub(super) fn preconnect(self: &Arc<Self>, limit: Duration) {
        let mut state = self.state.lock();
        if state.last_dial.is_none() {
            (state.dials, state.last_dial) = (1, Some(Instant::now()));
            drop(state);
            tokio::spawn(Dial(Some(Arc::clone(self))).run(limit));
        }
    }

    /// A stream on a connection of its own, which closes with it.
    pub(super) async fn connect(self: &Arc<Self>, limit: Duration) -> Opened {
        let Some(connection) = self.dial(limit, |_| {}).await.map_err(dial_error)? else {
            return Ok(None);
        };
        let opened = new_stream(&connection);
        connection.retire();
        opened
    }

    async fn dial(
        self: &Arc<Self>,
        limit: Duration,
        before_settings: impl FnOnce(&Arc<Connection>),
    ) -> io::Result<Option<Arc<Connection>>> {
        let (learned, listener) = (Arc::clone(&self.learned), Arc::downgrade(self));
        handshake::open(
            &self.dialer,
            limit,
            self.settings.ping_interval,
            learned,
            listener,
            before_settings,
        )
        .await
    }

    /// Serves the waiters that need not wait for the server's SETTINGS.
    fn serve_early(&self, connection: &Arc<Connection>) {
        let (mut state, mut answers) = (self.state.lock(), Answers::new());
        state.newest = Arc::downgrade(connection);
        state.waiters.retain(|waiter| !waiter.sender.is_closed());
        for waiter in std::mem::take(&mut state.waiters) {
            match state.early_stream(waiter.options) {
                Some(exchange) => answers.push((waiter.sender, Ok(Some(exchange)))),
                None => state.waiters.push_back(waiter),
            }
        }
        drop(state);
        answers.into_iter().for_each(|(sender, opened)| drop(sender.send(opened)));
    }

    /// A connection that is in doubt, or has had its share of requests, is used only when no other
    /// may be opened.
    fn take_stream(
        &self,
        state: &mut State,
        now: Instant,
        proven_since: Option<Instant>,
    ) -> Option<StreamExchange> {
        let is_trusted = |member: &Member| {
            let liveness = member.connection.traffic.liveness.lock();
            // No sweep has run if the process was frozen, or the sweeps' runtime parked.
            let has_expired = member.connection.streams() == 0
                && liveness.is_silent_for(self.settings.idle_timeout, now);
            member.connection.requests_left() > 0
                && !has_expired
                && !liveness.is_in_doubt(now)
                && proven_since.is_none_or(|it| liveness.has_read_since(it))
        };
        loop {
            let members = &state.connections;
            let with_room = || members.iter().enumerate().filter(|(_, it)| it.has_room());
            let is_full = members.len() >= self.settings.max_connections;
            let trusted = with_room().find(|(_, member)| is_trusted(member));
            let (index, member) = trusted.or_else(|| with_room().next().filter(|_| is_full))?;
            let is_dispensable = trusted.is_none() && member.connection.streams() == 0;
            if let Some(sender) = member.connection.sender()
                && now < member.retires_at
                && !is_dispensable
            {
                let slot = Slot::take(&member.connection);
                state.connections[index].idle_since = None;
                return Some(StreamExchange::new(slot, sender, Origin::Kept));
            }
            state.connections.remove(index);
        }
    }

    /// Gives streams to the waiters in order, and starts dials for the rest.
    fn serve(self: &Arc<Self>, mut state: MutexGuard<'_, State>, mut answers: Answers) {
        let now = Instant::now();
        while let Some(waiter) = state.waiters.pop_front() {
            if waiter.sender.is_closed() {
                continue;
            }
            let Some(exchange) = self.take_stream(&mut state, now, waiter.options.proven_since)
            else {
                state.waiters.push_front(waiter);
                break;
            };
            answers.push((waiter.sender, Ok(Some(exchange))));
        }
        let last = state.waiters.back().map(|it| (it.runtime.clone(), it.options.connect_timeout));
        let dials = if last.is_some() { self.dials_needed(&mut state) } else { 0 };
        state.dials += dials;
        if dials > 0 {
            state.last_dial = Some(now);
        }
        if state.is_closed && state.waiters.is_empty() {
            state.connections.clear();
        }
        drop(state);
        if let Some((runtime, limit)) = last {
            (0..dials).for_each(|_| drop(runtime.spawn(Dial(Some(Arc::clone(self))).run(limit))));
        }
        answers.into_iter().for_each(|(sender, opened)| drop(sender.send(opened)));
    }

    fn dials_needed(&self, state: &mut State) -> usize {
        state.connections.retain(|member| member.connection.sender().is_some());
        // A server that allowed no stream from the start would say the same on another connection.
        if state.usual_limit == Some(0)
            && state.connections.iter().any(|it| it.connection.limit() == 0)
        {
            return 0;
        }
        let per_connection = state.usual_limit.unwrap_or(usize::MAX).min(self.learned.requests());
        let wanted = state.waiters.len().div_ceil(per_connection.max(1));
        // Requests share a dial, so one lost packet would hold up them all.
        let is_overdue = state
            .waiters
            .back()
            .zip(state.last_dial)
            .is_some_and(|(newest, dialed)| newest.since >= dialed + REDIAL_DELAY);
        let wanted = if is_overdue { wanted.max(state.dials + 1) } else { wanted };
        let room = self.settings.max_connections.saturating_sub(state.connections.len());
        wanted.min(MAX_DIALS).min(room).saturating_sub(state.dials)
    }

    /// Keeps new requests off the connections that have owed an answer for `silence`.
    pub(super) fn doubt_silent(&self, silence: Duration) {
        let now = Instant::now();
        for member in &self.state.lock().connections {
            member.connection.traffic.liveness.lock().doubt_if_silent(silence, now);
        }
    }

    /// Closes what has expired, and what has been idle for `idle_timeout` or is in doubt.
    pub(super) fn sweep(&self, idle_timeout: Duration) {
        let now = Instant::now();
        self.state.lock().connections.retain_mut(|member| {
            let connection = &member.connection;
            let is_idle = connection.streams() == 0;
            member.idle_since = member.idle_since.or(Some(now)).filter(|_| is_idle);
            let is_unwanted = member.idle_since.is_some_and(|since| now - since >= idle_timeout)
                || (is_idle && connection.traffic.liveness.lock().is_in_doubt(now));
            !is_unwanted && now < member.retires_at && connection.sender().is_some()
        });
    }

    /// A closed pool closes each connection when its streams have ended.
    pub(super) fn set_closed(&self, is_closed: bool) {
        let mut state = self.state.lock();
        state.is_closed = is_closed;
        if is_closed {
            state.connections.clear();
        }
    }

    pub(super) fn connections(&self) -> usize {
        let state = self.state.lock();
        state.connections.len() + state.dials
    }

    pub(super) fn is_exhausted(&self) -> bool {
        let state = self.state.lock();
        state.connections.len() >= self.settings.max_connections
            && state.waiters.iter().rev().any(|waiter| !waiter.sender.is_closed())
    }
}

impl Listener for Pool {
    fn room_changed(self: Arc<Self>) {
        let state = self.state.lock();
        if !state.waiters.is_empty() {
            self.serve(state, Answers::new());
        }
    }

    fn doubt_unproven(&self, since: Instant) {
        for member in &self.state.lock().connections {
            let mut liveness = member.connection.traffic.liveness.lock();
            if !liveness.has_read_since(since) {
                liveness.doubt();
            }
        }
    }
}

impl State {
    /// A stream on a connection whose SETTINGS have yet to come. If the server's limit turns out to
    /// be lower than presumed, it refuses the excess. The waiters keep their share of its requests.
    fn early_stream(&self, options: OpenOptions) -> Option<StreamExchange> {
        let connection = self.newest.upgrade().filter(|it| !it.has_settings())?;
        let has_room = connection.streams() < self.usual_limit.unwrap_or(PRESUMED_LIMIT)
            && connection.requests_left() > self.waiters.len();
        (options.may_precede_handshake && has_room).then(|| new_stream(&connection).ok()?)?
    }
}

impl Member {
    fn has_room(&self) -> bool {
        self.connection.streams() < self.connection.limit()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.connection.retire();
    }
}

/// A stream on a connection that has just been opened.
fn new_stream(connection: &Arc<Connection>) -> Opened {
    let sender = connection.first_sender().ok_or(TransportError::Refused)?;
    let origin = if connection.streams() == 0 { Origin::First } else { Origin::New };
    Ok(Some(StreamExchange::new(Slot::take(connection), sender, origin)))
}

/// A dial is a task of its own, so it finishes into the pool even if its request has left.
struct Dial(Option<Arc<Pool>>);

impl Dial {
    async fn run(mut self, limit: Duration) {
        let Some(pool) = self.0.clone() else { return };
        let started = Instant::now();
        let opened = pool.dial(limit, |connection| pool.serve_early(connection)).await;
        self.0 = None;
        let (mut state, now, mut answers) = (pool.state.lock(), Instant::now(), Answers::new());
        state.dials -= 1;
        let PoolSettings { max_age, random, .. } = &pool.settings;
        match opened {
            Ok(Some(connection)) => {
                state.usual_limit = Some(connection.limit());
                pool.learned.http1_until.store(None);
                state.waiters.retain(|waiter| !waiter.sender.is_closed());
                // Waiters get a new connection whatever its state, or dials might never end.
                let room = connection.limit().saturating_sub(connection.streams());
                let count = state.waiters.len().min(room).min(connection.requests_left());
                let served = state.waiters.drain(..count);
                answers.extend(served.map(|waiter| (waiter.sender, new_stream(&connection))));
                if count == 0 && connection.requests_left() > 0 && connection.sender().is_none() {
                    let refuse = |waiter: Waiter| (waiter.sender, Err(TransportError::Refused));
                    answers.extend(state.waiters.drain(..).map(refuse));
                }
                let retires_at = now + random.jitter(*max_age, 0.75, 1.0);
                state.connections.push(Member { connection, retires_at, idle_since: None });
            }
            Ok(None) => {
                pool.learned.http1_until.store(Some(Arc::new(now + *max_age)));
                answers.extend(state.waiters.drain(..).map(|waiter| (waiter.sender, Ok(None))));
            }
            // The waiters' best chance is then a stream that is in use now.
            Err(error) if is_local(&error) && !state.connections.is_empty() => return,
            Err(error) => {
                let fails =
                    |it: &Waiter| it.since <= started || fails_later_waiter(&error, &it.options);
                let failed: VecDeque<_>;
                (failed, state.waiters) = state.waiters.drain(..).partition(fails);
                let failed = failed.into_iter().zip(copies(error));
                answers.extend(failed.map(|(it, error)| (it.sender, Err(dial_error(error)))));
            }
        }
        pool.serve(state, answers);
    }
}

/// The pool's runtime has ended.
impl Drop for Dial {
    fn drop(&mut self) {
        if let Some(pool) = &self.0 {
            let mut state = pool.state.lock();
            state.dials -= 1;
            state.waiters.clear();
        }
    }
}
