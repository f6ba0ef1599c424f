//! An attempt that waits for its answer, and what its silence says of its node.

use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::classification::UserClassifier;
use super::classifier::{Blame, Classifier, Next, TrailerClassifier, Verdict};
use super::transport::Exchange;
use crate::balance::{DEFAULT_LATENESS, LEAST_LATENESS, Lease, Outcome};
use crate::balancer::Engine;
use crate::body::collect;

/// The shortest step. It takes two to be late, so one pause of this process never makes it so.
const STEP: Duration = Duration::from_nanos(LEAST_LATENESS / 2);
const LONGEST_STEP: Duration = Duration::from_nanos(DEFAULT_LATENESS / 4);

/// Bounds on how long an overtaken attempt stays open. The longer is the most that a miss may take.
const SHORTEST_LINGER: Duration = Duration::from_nanos(DEFAULT_LATENESS);
const LONGEST_LINGER: Duration = Duration::from_secs(4);

/// Measures how long an attempt has waited. It counts in steps, and a step counts only for as long
/// as it was meant to take. So time in which the attempt was not polled is not the node's.
pub(super) struct Stopwatch {
    pub(super) waited: Duration,
    /// The time that the attempt has lost to pauses, also before it was sent.
    pub(super) lost: Duration,
    step: Duration,
    pub(super) step_ends: Instant,
    was_held_up: bool,
}

impl Stopwatch {
    #[inline]
    pub(super) fn start(now: Instant, usual_latency: Duration) -> Self {
        let step = usual_latency.clamp(STEP, LONGEST_STEP);
        Self {
            waited: Duration::ZERO,
            lost: Duration::ZERO,
            step,
            step_ends: now + step,
            was_held_up: false,
        }
    }

    pub(super) fn restart(&mut self, now: Instant, usual_latency: Duration) {
        *self = Self { lost: self.lost, ..Self::start(now, usual_latency) };
    }

    /// Ends a step. The next ends no later than `late_after`, unless that has passed.
    pub(super) fn next_step(&mut self, now: Instant, late_after: Option<Duration>) {
        self.was_held_up = self.is_distorted(now);
        self.waited += self.step;
        let until_late = late_after.and_then(|late| late.checked_sub(self.waited));
        let step = (self.waited / 2).clamp(STEP, LONGEST_STEP);
        self.step = step.min(until_late.filter(|left| !left.is_zero()).unwrap_or(step));
        self.step_ends = now + self.step;
    }

    /// Whether the attempt went unpolled for long enough to distort its latency.
    pub(super) fn is_distorted(&self, now: Instant) -> bool {
        self.was_held_up || self.is_overdue(now)
    }

    /// Whether the present step should have ended well before `now`.
    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        now > self.step_ends + STEP
    }

    /// For how long the attempt has gone unpolled, if that is more than a timer's delay.
    pub(super) fn pause(&self, now: Instant) -> Option<Duration> {
        self.is_overdue(now).then(|| now - self.step_ends)
    }
}

/// Dropping it ends the attempt early, because its caller has left or another copy has won.
pub(super) struct Pending<'a, E: Exchange> {
    /// Both are taken when the attempt ends by itself.
    pub(super) lease: Option<Lease>,
    pub(super) exchange: Option<E>,
    pub(super) stopwatch: Stopwatch,
    pub(super) has_head: bool,
    /// Set once the request has gone elsewhere for want of an answer here.
    pub(super) is_superseded: &'a AtomicBool,
    pub(super) engine: &'a Engine,
    pub(super) classifier: &'a dyn Classifier,
    pub(super) user_classifier: Option<&'a UserClassifier>,
}

impl<E: Exchange> Pending<'_, E> {
    /// Leaves the exchange open in the background, to learn whether its node is slow or hung.
    pub(super) fn linger(&mut self) {
        if let (Some(lease), Some(exchange)) = (self.lease.take(), self.exchange.take()) {
            let classifiers = (self.classifier.trailer_classifier(), self.user_classifier.cloned());
            self.engine.spawn(await_answer(lease, exchange, self.has_head, classifiers));
        }
    }
}

impl<E: Exchange> Drop for Pending<'_, E> {
    fn drop(&mut self) {
        let Some(lease) = &self.lease else { return };
        let (waited, is_superseded) = (self.stopwatch.waited, self.is_superseded.load(Relaxed));
        let is_late = lease.late_after(self.exchange.is_some()).map(|late| waited >= late);
        if is_superseded && self.exchange.is_some() && is_late.is_some() {
            self.linger();
        } else if is_late == Some(true)
            || (is_late.is_some() && self.exchange.is_some() && waited >= lease.unusual_after())
        {
            lease.mark_late();
            // A node that has the request may only be waiting for its origin.
            if self.exchange.is_none() || waited >= lease.miss_allowance() {
                // Impatient callers leave every node, so this counts only beyond the peers' rate.
                lease.mark_abandoned(is_superseded);
            }
            self.exchange.take().into_iter().for_each(Exchange::time_out);
        }
    }
}

async fn await_answer<E: Exchange>(
    mut lease: Lease,
    mut exchange: E,
    has_head: bool,
    (classify_trailers, user_classifier): (TrailerClassifier, Option<UserClassifier>),
) {
    /// An unwanted body is read up to this size, to save its connection.
    const MAX_BYTES: usize = 1 << 20;
    let Some(late_after) = lease.late_after(true) else { return };
    let limit = late_after.max(lease.miss_allowance()).clamp(SHORTEST_LINGER, LONGEST_LINGER);
    let answer = async {
        let mut verdict = Verdict::ANSWERED;
        if !has_head {
            let head = poll_fn(|context| exchange.poll_head(context)).await.ok()?;
            // A reply with no body may carry its trailers in its head.
            verdict = classify_trailers(&head.headers).unwrap_or_else(|| Verdict::by_status(&head));
            if let Some(classify) = user_classifier {
                verdict = classify(&head).apply(verdict, &mut lease);
            }
            if !head.status.is_success() || verdict.next != Next::Accept {
                // Only the request's own classifier could tell what a client error means.
                return (verdict.blame == Blame::Node).then_some(Outcome::Failure);
            }
        }
        let on_trailers = |it: &_| verdict = classify_trailers(it).unwrap_or(verdict);
        collect(&mut exchange, MAX_BYTES, on_trailers).await.ok()?;
        Some(if verdict.blame == Blame::Node { Outcome::Failure } else { Outcome::Success })
    };
    match timeout(limit, answer).await {
        Ok(Some(outcome)) => {
            lease.finish(outcome);
            if outcome == Outcome::Success {
                exchange.release();
            }
        }
        Ok(None) => lease.mark_answered(),
        Err(_) => {
            lease.mark_late();
            lease.mark_abandoned(true);
            exchange.time_out();
        }
    }
}
