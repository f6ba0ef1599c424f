//! The limit on calls in flight, and the queue behind it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::limiter::{Limiter, Sample};
use super::settings::CallSettings;
use crate::environment::Random;
use crate::error::{Error, ErrorKind};

/// The shortest retry hint. It is spread over twice this, so that callers do not return together.
const RETRY_HINT: Duration = Duration::from_millis(100);

pub(super) struct Admission {
    max_in_flight: usize,
    max_queued: usize,
    max_queued_bytes: usize,
    state: Mutex<State>,
}

/// The queue is first in, first out for calls that have used under a quarter of their time. Under
/// overload the oldest call is always about to expire, so older ones go last, the newest first.
struct State {
    in_flight: usize,
    limiter: Limiter,
    /// Both are keyed by the order of arrival.
    fresh: BTreeMap<u64, Waiter>,
    stale: BTreeMap<u64, Waiter>,
    arrivals: u64,
    queued_bytes: usize,
    shed: u64,
}

struct Waiter {
    stale_at: Instant,
    grant: oneshot::Sender<()>,
}

/// A call's place in flight.
pub(super) struct Permit {
    admission: Arc<Admission>,
    pub(super) is_overloaded: bool,
    /// Tells the limiter how the call went.
    pub(super) sample: Option<Sample>,
}

/// A call's place in the queue.
struct Place<'a> {
    admission: &'a Admission,
    number: u64,
    bytes: usize,
    is_admitted: bool,
}

impl Admission {
    pub(super) fn new(settings: &CallSettings) -> Arc<Self> {
        let CallSettings { max_in_flight, max_queued, max_queued_bytes, .. } = *settings;
        let state = Mutex::new(State {
            in_flight: 0,
            limiter: Limiter::default(),
            fresh: BTreeMap::new(),
            stale: BTreeMap::new(),
            arrivals: 0,
            queued_bytes: 0,
            shed: 0,
        });
        Arc::new(Self { max_in_flight, max_queued, max_queued_bytes, state })
    }

    pub(super) fn shed_and_queued(&self) -> (u64, usize) {
        let state = self.state.lock();
        (state.shed, state.fresh.len() + state.stale.len())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.state.lock().in_flight == 0
    }

    /// Whenever there is room the queue is empty, so this overtakes nobody.
    #[inline]
    pub(super) fn try_enter(self: &Arc<Self>) -> Option<Permit> {
        let mut state = self.state.lock();
        self.has_room(&state).then(|| {
            state.in_flight += 1;
            self.permit(&state)
        })
    }

    pub(super) async fn queue_up(
        self: &Arc<Self>,
        bytes: usize,
        now: Instant,
        deadline: Instant,
        random: &Random,
    ) -> Result<Permit, Error> {
        let (grant, granted) = oneshot::channel();
        let waiter = Waiter { stale_at: now + (deadline - now) / 4, grant };
        let mut place = self.enqueue(waiter, bytes).map_err(|why| overloaded(why, random))?;
        if timeout_at(deadline, granted).await.is_err() || Instant::now() >= deadline {
            let message = "the deadline passed in the client's queue; nothing was sent";
            return Err(Error::new(ErrorKind::Timeout, message));
        }
        place.is_admitted = true;
        Ok(self.permit(&self.state.lock()))
    }

    #[inline]
    fn permit(self: &Arc<Self>, state: &State) -> Permit {
        let is_overloaded = state.limiter.limit().is_some();
        Permit { admission: Arc::clone(self), is_overloaded, sample: None }
    }

    fn enqueue(&self, waiter: Waiter, bytes: usize) -> Result<Place<'_>, &'static str> {
        let mut state = self.state.lock();
        let refusal = if state.fresh.len() + state.stale.len() >= self.max_queued {
            Some("the limit on requests in flight is reached and the queue is full")
        } else {
            (state.queued_bytes.saturating_add(bytes) > self.max_queued_bytes).then_some(
                "the limit on requests in flight is reached, and so is `max_queued_bytes`",
            )
        };
        if let Some(why) = refusal.filter(|_| !self.has_room(&state)) {
            state.shed += 1;
            return Err(why);
        }
        let number = state.arrivals;
        state.arrivals += 1;
        state.queued_bytes += bytes;
        state.fresh.insert(number, waiter);
        self.grant(&mut state);
        Ok(Place { admission: self, number, bytes, is_admitted: false })
    }

    fn has_room(&self, state: &State) -> bool {
        state.in_flight < self.max_in_flight.min(state.limiter.limit().unwrap_or(usize::MAX))
    }

    fn grant(&self, state: &mut State) {
        while self.has_room(state) {
            let waiter = match state.fresh.pop_first() {
                Some((number, waiter)) if waiter.stale_at <= Instant::now() => {
                    state.stale.insert(number, waiter);
                    continue;
                }
                Some((_, waiter)) => waiter,
                None => match state.stale.pop_last() {
                    Some((_, waiter)) => waiter,
                    None => return,
                },
            };
            state.in_flight += 1;
            // If the caller has just left, dropping its `Place` gives the grant back.
            waiter.grant.send(()).ok();
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let state = &mut *self.admission.state.lock();
        let has_queue = !(state.fresh.is_empty() && state.stale.is_empty());
        if let Some(sample) = self.sample {
            state.limiter.record(sample, has_queue);
        }
        state.in_flight -= 1;
        if has_queue {
            self.admission.grant(state);
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let state = &mut *self.admission.state.lock();
        state.queued_bytes -= self.bytes;
        let waiter = state.fresh.remove(&self.number).or_else(|| state.stale.remove(&self.number));
        if waiter.is_none() && !self.is_admitted {
            state.in_flight -= 1;
            self.admission.grant(state);
        }
    }
}

pub(super) fn overloaded(why: &str, random: &Random) -> Error {
    let hint = random.jitter(RETRY_HINT, 1.0, 2.0);
    Error::new(ErrorKind::Overloaded, format!("the client is overloaded: {why}"))
        .with_retry_after(Some(hint))
}
