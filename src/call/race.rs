//! A read's copies, racing for the first success.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{FusedFuture, FutureExt};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::attempt::Attempted;
use super::hedge::Trigger;
use super::job::SourceFor;
use super::progress::Progress;
use super::transport::Transport;
use crate::balance::{Class, LEAST_LATENESS, Lease, PickRequest};
use crate::endpoint::Endpoint;

/// What a call costs the hedge budget if it times out in spite of its copies. They only added to
/// the load on nodes that were too slow already.
const FUTILE_COPIES_PENALTY: f64 = 9.0;

impl<T: Transport, R: SourceFor<T>> Progress<'_, T, R> {
    #[inline]
    pub(super) fn may_hedge(&self) -> bool {
        let (job, retry) = (self.job, &self.dispatcher.settings.retry);
        job.is_read()
            && job.only_on.is_none()
            && job.request.is_shareable()
            && match self.dispatcher.hedger.trigger {
                Trigger::Never => false,
                Trigger::WhenLate => job.class() != Class::LongRunning && retry.may_replay(job),
                Trigger::Delay(_) | Trigger::Percentile(_) => self.history.reached == 0,
            }
    }

    /// Makes an attempt, and sends copies if it is slow.
    pub(super) async fn hedged(
        &mut self,
        lease: Lease,
        started: Instant,
    ) -> Attempted<T::Exchange> {
        let (hedger, signals, node) =
            (&self.dispatcher.hedger, self.signals, Arc::clone(lease.node()));
        let attempt = self.begin(started);
        let mut first = pin!(attempt.run(lease));
        let early = if hedger.trigger == Trigger::WhenLate {
            signals.is_late.store(false, Relaxed);
            // An attempt becomes late only while it is polled, so the flag needs no waker.
            poll_fn(|context| match first.as_mut().poll(context) {
                Poll::Pending if signals.is_late.load(Relaxed) => Poll::Ready(None),
                polled => polled.map(Some),
            })
            .await
        } else {
            timeout(hedger.delay().unwrap_or(Duration::MAX), &mut first).await.ok()
        };
        let attempted = match early {
            Some(attempted) => attempted,
            None => Box::pin(self.race(first, node.labelled_endpoint(), started)).await,
        };
        if attempted.is_ok() && matches!(hedger.trigger, Trigger::Percentile(_)) {
            hedger.record(started.elapsed());
        }
        attempted
    }

    /// A failure waits for the other copies, and only the last one is returned.
    async fn race(
        &mut self,
        first: Pin<&mut impl Future<Output = Attempted<T::Exchange>>>,
        node: Endpoint,
        started: Instant,
    ) -> Attempted<T::Exchange> {
        let hedger = &self.dispatcher.hedger;
        let is_automatic = hedger.trigger == Trigger::WhenLate;
        // What a rollout sends to the old load balancer stays there.
        if self.dispatcher.engine.fleet().node(&node).is_none() && self.dispatcher.rollout.is_some()
        {
            return first.await;
        }
        self.history.tried.push(node);
        self.history.doubts_connections |= is_automatic;
        let (mut first, mut copies) = (first.fuse(), FuturesUnordered::new());
        let mut gap = started.elapsed().max(Duration::from_nanos(LEAST_LATENESS));
        let (mut next_copy, mut is_due) = (pin!(sleep(Duration::MAX)), true);
        // Once a node has left two copies unanswered, even an unhealthy one is the better chance.
        let mut healthy_only = true;
        let mut has_copied = false;
        loop {
            let running = copies.len() as u32 + u32::from(!first.is_terminated());
            if std::mem::take(&mut is_due) {
                if let Some(lease) = self.pick_for_copy(running, is_automatic, healthy_only) {
                    hedger.hedges.fetch_add(1, Relaxed);
                    has_copied = true;
                    self.signals.has_new_copy.store(is_automatic, Relaxed);
                    healthy_only &= !self.history.tried.contains(lease.endpoint());
                    self.history.tried.push(lease.endpoint().clone());
                    // The copy may go to a more distant node, where it is late later.
                    gap = (2 * gap).max(lease.late_after(false).unwrap_or(gap));
                    let attempt = self.begin(Instant::now());
                    copies.push(async move { attempt.run(lease).await });
                }
                let time_left = self.deadline.saturating_duration_since(Instant::now());
                if is_automatic {
                    next_copy.set(sleep(
                        gap.min(time_left / 2).max(Duration::from_nanos(LEAST_LATENESS)),
                    ));
                }
            }
            let (attempted, is_copy) = tokio::select! {
                biased;
                attempted = &mut first => (attempted, false),
                Some(attempted) = copies.next() => (attempted, true),
                () = &mut next_copy => {
                    is_due = true;
                    continue;
                }
            };
            // The attempt that is left may be the only one, and must then keep its connection.
            self.signals.has_new_copy.store(false, Relaxed);
            match attempted {
                Ok(reply) => {
                    hedger.wins.fetch_add(is_copy.into(), Relaxed);
                    if is_automatic && is_copy {
                        self.signals.is_superseded.store(true, Relaxed);
                        // A win earns more than it cost, so copies multiply while they help.
                        hedger.budget.adjust(2.0);
                    }
                    return Ok(reply);
                }
                Err(failure) if first.is_terminated() && copies.is_empty() => {
                    if is_automatic && has_copied && Instant::now() >= self.deadline {
                        hedger.budget.penalize(FUTILE_COPIES_PENALTY);
                    }
                    return Err(failure);
                }
                Err(mut failure) => self.history.record(&mut failure, self.job, self.dispatcher),
            }
        }
    }

    fn pick_for_copy(&self, running: u32, is_automatic: bool, healthy_only: bool) -> Option<Lease> {
        let (dispatcher, request) = (self.dispatcher, self.pick_request());
        let has_attempt = self.history.reached + running < dispatcher.settings.retry.max_attempts;
        let is_allowed = !is_automatic || (has_attempt && !dispatcher.admission.is_overloaded());
        let pay = || dispatcher.hedger.budget.withdraw(dispatcher.admission.admitted());
        (is_allowed && self.job.request.is_replayable() && pay()).then_some(())?;
        let elsewhere = dispatcher.engine.pick(&PickRequest { healthy_only, ..request });
        // With no other node, a new connection still helps if the request or its own was lost.
        let anywhere = || dispatcher.engine.pick(&PickRequest { tried: &[], ..request });
        elsewhere.or_else(|| is_automatic.then(anywhere)?)
    }
}
