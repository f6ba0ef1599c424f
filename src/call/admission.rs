//! The limit on calls in flight, and the queue behind it.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::limiter::{Limiter, Sample};
use super::settings::CallSettings;
use crate::environment::Random;
use crate::error::{Error, ErrorKind};
use crate::sync::{CachePadded, Places, StripeRef, StripedArc};

/// The shortest retry hint. It is spread over twice this, so that callers do not return together.
const RETRY_HINT: Duration = Duration::from_millis(100);
/// A call's turn comes after this long at the latest, so that one with no deadline has a turn too.
const LATEST_TURN: Duration = Duration::from_secs(4);
const NO_LIMIT: u64 = u64::MAX;

/// A call that finds room takes the lock only if it is one of the limiter's samples.
pub(super) struct Admission {
    counts: CachePadded<Counts>,
    /// These two are copies of what the limiter has decided.
    limit: AtomicU64,
    sampling_stride: AtomicU64,
    max_in_flight: u64,
    max_queued: usize,
    max_queued_bytes: usize,
    state: Mutex<State>,
}

/// Every call writes both, so they share a cache line.
#[derive(Default)]
struct Counts {
    in_flight: Places,
    admitted: AtomicU64,
}

/// Calls that have used under a quarter of their time go first, in the order in which that quarter
/// ends. By order of arrival, those with long deadlines would take every place. Under overload the
/// oldest call is always about to expire, so older ones go last, the newest first.
struct State {
    limiter: Limiter,
    fresh: BTreeMap<Turn, Waiter>,
    stale: BTreeMap<Turn, Waiter>,
    arrivals: u64,
    queued_bytes: usize,
    shed: u64,
}

/// When a call is due, and its number by order of arrival.
type Turn = (Instant, u64);

struct Waiter {
    stale_at: Instant,
    grant: oneshot::Sender<()>,
}

/// A call's place in flight.
pub(super) struct Permit {
    admission: StripeRef<Admission>,
    /// How many calls were let in before it.
    pub(super) number: u64,
    /// How many calls this one stands for, if the limiter is to be told of it.
    pub(super) sample_weight: Option<u64>,
    /// Tells the limiter how the call went.
    pub(super) sample: Option<Sample>,
}

/// A call's place in the queue.
struct Place<'a> {
    admission: &'a Admission,
    turn: Turn,
    bytes: usize,
    is_admitted: bool,
}

impl Admission {
    pub(super) fn new(settings: &CallSettings) -> StripedArc<Self> {
        let CallSettings { max_in_flight, max_queued, max_queued_bytes, .. } = *settings;
        let state = Mutex::new(State {
            limiter: Limiter::default(),
            fresh: BTreeMap::new(),
            stale: BTreeMap::new(),
            arrivals: 0,
            queued_bytes: 0,
            shed: 0,
        });
        StripedArc::new(Self {
            counts: CachePadded::default(),
            limit: NO_LIMIT.into(),
            sampling_stride: 1.into(),
            max_in_flight: max_in_flight as u64,
            max_queued,
            max_queued_bytes,
            state,
        })
    }

    pub(super) fn shed_and_queued(&self) -> (u64, usize) {
        let state = self.state.lock();
        (state.shed, state.queued())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.counts.0.in_flight.taken() == 0
    }

    /// Whether the adaptive limit is in force.
    #[inline]
    pub(super) fn is_overloaded(&self) -> bool {
        self.limit.load(Relaxed) != NO_LIMIT
    }

    /// How many calls have been let in so far.
    pub(super) fn admitted(&self) -> u64 {
        self.counts.0.admitted.load(Relaxed)
    }

    fn enqueue(
        &self,
        waiter: Waiter,
        due: Instant,
        bytes: usize,
    ) -> Result<Place<'_>, &'static str> {
        let mut state = self.state.lock();
        let refusal = if state.queued() >= self.max_queued {
            Some("the limit on requests in flight is reached and the queue is full")
        } else {
            (state.queued_bytes.saturating_add(bytes) > self.max_queued_bytes).then_some(
                "the limit on requests in flight is reached, and so is `max_queued_bytes`",
            )
        };

        let turn = (due, state.arrivals);
        state.arrivals += 1;
        state.fresh.insert(turn, waiter);
        // A place may have been freed since the call found none.
        self.grant(&mut state);
        if let Some(why) = refusal
            && state.remove(turn)
        {
            state.shed += 1;
            self.grant(&mut state);
            return Err(why);
        }
        state.queued_bytes += bytes;
        Ok(Place { admission: self, turn, bytes, is_admitted: false })
    }

    #[inline]
    fn places(&self) -> u64 {
        self.max_in_flight.min(self.limit.load(Relaxed))
    }

    /// To be called now and then, since calls that wait need not be followed by others.
    pub(super) fn review(&self) {
        let state = &mut *self.state.lock();
        state.limiter.lift_if_needless(Instant::now());
        self.publish(&state.limiter);
        self.grant(state);
    }

    fn publish(&self, limiter: &Limiter) {
        self.limit.store(limiter.places().unwrap_or(NO_LIMIT), Relaxed);
        self.sampling_stride.store(limiter.sampling_stride(), Relaxed);
    }

    fn grant(&self, state: &mut State) {
        while state.queued() > 0 {
            let (in_flight, now) = (&self.counts.0.in_flight, Instant::now());
            let limit = &mut state.limiter.limit;
            let has_place = in_flight.take_for_queue(self.places())
                || (limit.as_mut().is_some_and(|limit| limit.take_pass(now))
                    && in_flight.take_for_queue(self.max_in_flight));
            if !has_place {
                return;
            }
            limit.iter_mut().for_each(|limit| limit.note_grant(now));
            // If the caller has just left, dropping its `Place` gives the grant back.
            state.pop().and_then(|waiter| waiter.grant.send(()).ok());
        }
        state.limiter.limit.iter_mut().for_each(|limit| limit.note_empty_queue());
        self.counts.0.in_flight.end_queue();
    }
}

impl StripedArc<Admission> {
    #[inline]
    pub(super) fn try_enter(&self) -> Option<Permit> {
        self.counts.0.in_flight.take(self.places()).then(|| self.permit())
    }

    pub(super) async fn queue_up(
        &self,
        bytes: usize,
        now: Instant,
        deadline: Instant,
        random: &Random,
    ) -> Result<Permit, Error> {
        let (grant, granted) = oneshot::channel();
        let waiter = Waiter { stale_at: now + (deadline - now) / 4, grant };
        let due = waiter.stale_at.min(now + LATEST_TURN);
        let mut place = self.enqueue(waiter, due, bytes).map_err(|why| overloaded(why, random))?;
        if timeout_at(deadline, granted).await.is_err() || Instant::now() >= deadline {
            let message = "the deadline passed in the client's queue; nothing was sent";
            return Err(Error::new(ErrorKind::Timeout, message));
        }
        place.is_admitted = true;
        Ok(self.permit())
    }

    #[inline]
    fn permit(&self) -> Permit {
        let number = self.counts.0.admitted.fetch_add(1, Relaxed);
        let stride = self.sampling_stride.load(Relaxed);
        Permit {
            admission: self.for_request(),
            number,
            sample_weight: number.is_multiple_of(stride).then_some(stride),
            sample: None,
        }
    }
}

impl State {
    fn queued(&self) -> usize {
        self.fresh.len() + self.stale.len()
    }

    fn pop(&mut self) -> Option<Waiter> {
        while let Some((turn, waiter)) = self.fresh.pop_first() {
            if waiter.stale_at > Instant::now() {
                return Some(waiter);
            }
            self.stale.insert(turn, waiter);
        }
        self.stale.pop_last().map(|(_, waiter)| waiter)
    }

    /// Says whether the call was still waiting.
    fn remove(&mut self, turn: Turn) -> bool {
        self.fresh.remove(&turn).or_else(|| self.stale.remove(&turn)).is_some()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let admission = &self.admission;
        if !admission.counts.0.in_flight.give_back() && self.sample.is_none() {
            return;
        }
        let state = &mut *admission.state.lock();
        if let Some(sample) = self.sample {
            state.limiter.record(sample);
            admission.publish(&state.limiter);
        }
        admission.grant(state);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let state = &mut *self.admission.state.lock();
        state.queued_bytes -= self.bytes;
        if !state.remove(self.turn) && !self.is_admitted {
            self.admission.counts.0.in_flight.give_back();
        }
        self.admission.grant(state);
    }
}

pub(super) fn overloaded(why: &str, random: &Random) -> Error {
    let hint = random.jitter(RETRY_HINT, 1.0, 2.0);
    Error::new(ErrorKind::Overloaded, format!("the client is overloaded: {why}"))
        .with_retry_after(Some(hint))
}
