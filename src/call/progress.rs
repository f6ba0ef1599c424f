//! One call's state between attempts: where the next one goes, and on what terms.

use tokio::time::Instant;

use super::admission::Permit;
use super::attempt::{Attempt, Signals};
use super::dispatcher::Dispatcher;
use super::history::History;
use super::job::Job;
use crate::balance::{Lease, PickRequest};

pub(super) struct Progress<'a, T, R> {
    pub(super) dispatcher: &'a Dispatcher<T>,
    pub(super) job: &'a Job<'a, R>,
    pub(super) signals: &'a Signals,
    pub(super) permit: &'a Permit,
    pub(super) span: &'a tracing::Span,
    pub(super) admitted: Instant,
    pub(super) deadline: Instant,
    pub(super) history: History,
}

impl<'a, T, R> Progress<'a, T, R> {
    pub(super) fn pick_request(&self) -> PickRequest<'_> {
        PickRequest { tried: &self.history.tried, ..self.job.pick_request() }
    }

    /// `None` if there is no node, or none is left in this pass.
    pub(super) fn pick(&self) -> Option<Lease> {
        let (fleet, request) = (self.dispatcher.engine.fleet(), self.pick_request());
        if let Some(endpoint) = self.job.only_on {
            return Some(Lease::new(&fleet.node(endpoint)?, &request));
        }
        let Some((rollout, old_balancer)) = &self.dispatcher.rollout else {
            return fleet.pick(&request);
        };
        let direct = || fleet.pick(&PickRequest { healthy_only: true, ..request });
        if self.history.tried.contains(old_balancer.endpoint()) {
            return direct();
        }
        let goes_direct = rollout.goes_direct(request.key, &self.dispatcher.environment.random)
            || !request.may_go_to(old_balancer);
        goes_direct.then(direct).flatten().or_else(|| Some(Lease::new(old_balancer, &request)))
    }

    pub(super) fn begin(&mut self, started: Instant) -> Attempt<'a, T, R> {
        let history = &mut self.history;
        history.begun += 1;
        let max_attempts = self.dispatcher.settings.retry.max_attempts;
        // Left on a hung node, a read's last attempt could only time out.
        let has_another =
            history.reached + 1 < max_attempts || (max_attempts > 1 && self.job.is_read());
        Attempt {
            dispatcher: self.dispatcher,
            job: self.job,
            signals: self.signals,
            permit: self.permit,
            started,
            deadline: self.deadline,
            proven_since: history.doubts_connections.then_some(self.admitted),
            call_span: self.span,
            earlier: history.begun - 1,
            is_last: !has_another || self.job.only_on.is_some(),
        }
    }
}
