//! The limit on calls in flight, and the queue behind it.

mod feedback;
mod patience;
mod queue;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use self::feedback::Feedback;
pub(super) use self::feedback::{Report, Return, Sampled};
use self::queue::{Queue, Turn, Waiter};
use super::limiter::Limiter;
use super::settings::CallSettings;
use crate::balance::{Class, Gauges};
use crate::environment::Random;
use crate::error::{Error, ErrorKind};
use crate::sync::{Places, StripeRef, StripedArc, StripedCounter, thread_stripe};

/// The shortest retry hint. It is spread over twice this, so that callers do not return together.
const RETRY_HINT: Duration = Duration::from_millis(100);
const NO_LIMIT: u64 = u64::MAX;

/// A call that finds room takes the lock only if it is one of the limiter's samples.
pub(super) struct Admission {
    in_flight: Places,
    admitted: StripedCounter,
    /// These two are copies of what the limiter has decided.
    limit: AtomicU64,
    sampling_stride: AtomicU64,
    max_in_flight: u64,
    max_queued: usize,
    max_queued_bytes: usize,
    gauges: Arc<Gauges>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    feedback: Feedback,
    queue: Queue,
    queued_bytes: usize,
    shed: u64,
}

/// A call that has found no room.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) class: Class,
    pub(super) bytes: usize,
    pub(super) made: Instant,
    pub(super) deadline: Instant,
    /// How long the call has said that it waits, which may end before its deadline.
    pub(super) allowed: Duration,
}

/// A call's place in flight.
pub(super) struct Permit {
    admission: StripeRef<Admission>,
    /// Set if the limiter is to be told of the call.
    pub(super) sampled: Option<Sampled>,
    /// Tells the limiter how the call went.
    pub(super) report: Option<Box<Report>>,
    is_released: AtomicBool,
}

/// A call's place in the queue.
struct Place<'a> {
    admission: &'a Admission,
    turn: Turn,
    granted: oneshot::Receiver<()>,
    arrival: Arrival,
    may_be_deferred: bool,
    is_admitted: bool,
}

impl Admission {
    pub(super) fn new(settings: &CallSettings, gauges: Arc<Gauges>) -> StripedArc<Self> {
        let CallSettings { max_in_flight, max_queued, max_queued_bytes, .. } = *settings;
        StripedArc::new(Self {
            in_flight: Places::default(),
            admitted: StripedCounter::default(),
            limit: NO_LIMIT.into(),
            sampling_stride: 1.into(),
            max_in_flight: max_in_flight as u64,
            max_queued,
            max_queued_bytes,
            gauges,
            state: Mutex::default(),
        })
    }

    pub(super) fn shed_and_queued(&self) -> (u64, usize) {
        let state = self.state.lock();
        (state.shed, state.queue.len())
    }

    pub(super) fn is_idle(&self) -> bool {
        let _acting_for_queue = self.state.lock();
        // Spares count as taken. The next review allows them again.
        self.in_flight.recall_spares();
        self.in_flight.taken() == 0
    }

    /// Whether the adaptive limit is in force.
    #[inline]
    pub(super) fn is_overloaded(&self) -> bool {
        self.gauges.is_overloaded()
    }

    /// How many calls have been let in so far.
    pub(super) fn admitted(&self) -> u64 {
        self.admitted.get()
    }

    fn enqueue(&self, arrival: Arrival) -> Result<Place<'_>, &'static str> {
        let mut state = self.state.lock();
        let refusal = if state.queue.len() >= self.max_queued {
            Some("the limit on requests in flight is reached and the queue is full")
        } else {
            (state.queued_bytes.saturating_add(arrival.bytes) > self.max_queued_bytes).then_some(
                "the limit on requests in flight is reached, and so is `max_queued_bytes`",
            )
        };

        let (waiter, granted) = state.waiter(arrival);
        let may_be_deferred = waiter.may_be_deferred();
        let turn = state.queue.push(waiter);
        // A place may have been freed since the call found none.
        self.grant(&mut state);
        if let Some(why) = refusal
            && state.queue.remove(turn)
        {
            state.shed += 1;
            self.grant(&mut state);
            return Err(why);
        }
        state.queued_bytes += arrival.bytes;
        Ok(Place { admission: self, turn, granted, arrival, may_be_deferred, is_admitted: false })
    }

    #[inline]
    fn places(&self) -> u64 {
        self.max_in_flight.min(self.limit.load(Relaxed))
    }

    /// To be called now and then, since calls that wait need not be followed by others.
    pub(super) fn review(&self) {
        let state = &mut *self.state.lock();
        state.feedback.limiter.lift_if_needless(Instant::now());
        self.publish(&state.feedback.limiter);
        self.grant(state);
        if state.queue.len() == 0 && !self.is_overloaded() {
            self.in_flight.allow_spares();
        }
    }

    fn publish(&self, limiter: &Limiter) {
        if limiter.limit.is_some() {
            self.in_flight.recall_spares();
        }
        self.limit.store(limiter.places().unwrap_or(NO_LIMIT), Relaxed);
        self.gauges.set_overloaded(limiter.limit.is_some());
        self.sampling_stride.store(limiter.sampling_stride(), Relaxed);
    }

    fn grant(&self, state: &mut State) {
        while state.queue.len() > 0 {
            let (in_flight, now) = (&self.in_flight, Instant::now());
            let limit = &mut state.feedback.limiter.limit;
            let has_place = in_flight.take_for_queue(self.places())
                || (limit.as_mut().is_some_and(|limit| limit.take_pass(now))
                    && in_flight.take_for_queue(self.max_in_flight));
            if !has_place {
                return;
            }
            limit.iter_mut().for_each(|limit| limit.note_grant(now));
            state.queue.grant_next(now);
        }
        state.feedback.limiter.limit.iter_mut().for_each(|limit| limit.note_empty_queue());
        self.in_flight.end_queue();
    }
}

impl StripedArc<Admission> {
    #[inline]
    pub(super) fn try_enter(&self) -> Option<Permit> {
        self.in_flight.take(thread_stripe(), self.places()).then(|| self.permit())
    }

    /// Waits for a place. A call whose node has more than its share of them is deferred, once. Its
    /// node's queue would otherwise grow until it held every place, while other nodes ran dry.
    pub(super) async fn queue_up(
        &self,
        arrival: Arrival,
        is_node_crowded: impl FnOnce() -> bool,
        random: &Random,
    ) -> Result<Permit, Error> {
        let mut place = self.enqueue(arrival).map_err(|why| overloaded(why, random))?;
        place.wait().await?;
        if place.may_be_deferred && self.is_overloaded() && is_node_crowded() {
            place.defer();
            place.wait().await?;
        }
        place.admit();
        Ok(self.permit())
    }

    #[inline]
    fn permit(&self) -> Permit {
        let stride = self.sampling_stride.load(Relaxed);
        let sampled = (self.admitted.add(1).is_multiple_of(stride))
            .then(|| Sampled { number: self.admitted() - 1, weight: stride });
        Permit { admission: self.for_request(), sampled, report: None, is_released: false.into() }
    }
}

impl Permit {
    /// Gives the place back early. Streams that last for hours must not fill the limit.
    pub(super) fn release(&self) {
        if !self.is_released.swap(true, Relaxed) {
            self.give_back();
        }
    }

    fn give_back(&self) {
        let admission = &self.admission;
        if !admission.in_flight.give_back(thread_stripe()) && self.report.is_none() {
            return;
        }
        let state = &mut *admission.state.lock();
        if let Some(report) = &self.report {
            state.feedback.record(report, admission.gauges.median_round_trip());
            admission.publish(&state.feedback.limiter);
        }
        admission.grant(state);
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        if !*self.is_released.get_mut() {
            self.give_back();
        }
    }
}

impl State {
    fn waiter(&self, arrival: Arrival) -> (Waiter, oneshot::Receiver<()>) {
        let (grant, granted) = oneshot::channel();
        let allowed = self.feedback.time_allowed(arrival.class, arrival.allowed);
        (Waiter { made: arrival.made, fresh_for: allowed / 4, grant }, granted)
    }
}

impl Place<'_> {
    /// Waits until the call has been granted a place in flight.
    async fn wait(&mut self) -> Result<(), Error> {
        let deadline = self.arrival.deadline;
        if timeout_at(deadline, &mut self.granted).await.is_err() || Instant::now() >= deadline {
            let message = "the deadline passed in the client's queue; nothing was sent";
            return Err(Error::new(ErrorKind::Timeout, message));
        }
        Ok(())
    }

    /// Goes to the back of the queue, and hands the grant to the next call, which may be this one.
    /// If it were given back instead, a grant beyond the limit would be lost.
    fn defer(&mut self) {
        let mut state = self.admission.state.lock();
        let (waiter, granted) = state.waiter(self.arrival);
        (self.turn, self.granted) = (state.queue.push_deferred(waiter), granted);
        state.queue.grant_next(Instant::now());
    }

    /// Keeps the place in flight that the call was granted.
    fn admit(mut self) {
        self.is_admitted = true;
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let state = &mut *self.admission.state.lock();
        let Arrival { class, bytes, made, deadline, .. } = self.arrival;
        state.queued_bytes -= bytes;
        if state.queue.remove(self.turn) {
            let now = Instant::now();
            state.feedback.note_end(class, made..now, now < deadline);
            self.admission.publish(&state.feedback.limiter);
        } else if !self.is_admitted {
            self.admission.in_flight.give_back(thread_stripe());
        }
        self.admission.grant(state);
    }
}

pub(super) fn overloaded(why: &str, random: &Random) -> Error {
    let hint = random.jitter(RETRY_HINT, 1.0, 2.0);
    Error::new(ErrorKind::Overloaded, format!("the client is overloaded: {why}"))
        .with_retry_after(Some(hint))
}
