//! What has become of one call's attempts so far, and the account that its caller gets.

use std::sync::Arc;
use std::time::Duration;

use http::header::RETRY_AFTER;
use tokio::time::Instant;

use super::classifier::{Blame, Next};
use super::dispatcher::Dispatcher;
use super::failure::{Cause, Failure, unreachable};
use super::job::Job;
use super::reply::Reply;
use super::retry::retry_after;
use super::transport::{Exchange, TLS_FAILURE, TransportError};
use crate::balance::Node;
use crate::endpoint::Endpoint;
use crate::error::{Attempt, AttemptKind, Error, ErrorKind, LONGEST_PERIOD};

/// Beyond this many, attempts that were never sent are left out of the account.
const MAX_RECORDS: usize = 256;

#[derive(Default)]
pub(super) struct History {
    /// The nodes of this pass over the fleet.
    pub(super) tried: Vec<Endpoint>,
    pub(super) begun: u32,
    /// The failed attempts that count towards `max_attempts`.
    pub(super) reached: u32,
    /// Attempts that were refused at once, and passes over the fleet, since one last had to wait.
    pub(super) moves: u32,
    pub(super) passes: u32,
    /// Whether a node was hung at the end of the last pass.
    pub(super) skipped_a_hung_node: bool,
    /// Connections that could not be opened in time.
    pub(super) silent_dials: u16,
    /// Whether any node in rotation has failed the call. Until one has, the failures were of the
    /// balancer's own choosing, such as a trial or a dead idle connection, and a retry is free.
    pub(super) failed_in_rotation: bool,
    /// Whether the retry budget has paid for an attempt that has yet to reach a server and fail.
    pub(super) has_paid_for_retry: bool,
    /// Whether a kept connection has broken, or been silent.
    pub(super) doubts_connections: bool,
    /// Whether the call has ended with a reply that is no failure.
    pub(super) is_answered: bool,
    /// What the last reply asked for.
    pub(super) retry_after: Option<Duration>,
    /// When the first of this pass's nodes that have asked for a wait may be tried again.
    pub(super) wait_ends: Option<Instant>,
    failures: Vec<Attempt>,
    /// Nodes that were not blamed for a failure, since its key had just failed there.
    excused: Vec<Arc<Node>>,
}

impl History {
    pub(super) fn record<T, R, E: Exchange>(
        &mut self,
        failure: &mut Failure<E>,
        job: &Job<'_, R>,
        dispatcher: &Dispatcher<T>,
    ) {
        failure.count();
        let Failure { node, cause, predates_ejection } = &*failure;
        let left_a_hung_node = job.is_read() && matches!(cause, Cause::Aborted { .. });
        let was_idle =
            matches!(cause, Cause::Transport(TransportError::Broken { was_idle: true, .. }));
        if cause.reached_server() && !left_a_hung_node {
            if std::mem::take(&mut self.has_paid_for_retry) {
                // A retry that fails too costs double, so retries thin out when they do not help.
                dispatcher.retry_budget.adjust(-1.0);
            }
            self.reached += 1;
            let is_first_dead_connection = was_idle && !self.doubts_connections;
            self.failed_in_rotation |= !node.is_bypassed() && !is_first_dead_connection;
        }
        if cause.verdict().next == Next::Move {
            // Waiting is bounded by the deadline, so only quick refusals need a limit of their own.
            (self.moves, self.passes) =
                if cause.has_waited() { (0, 0) } else { (self.moves + 1, self.passes) };
        }
        let is_silent_dial = matches!(cause, Cause::Transport(_)) && cause.has_waited();
        self.silent_dials = self.silent_dials.saturating_add(is_silent_dial.into());
        self.doubts_connections |= was_idle;
        self.retry_after = match cause {
            Cause::Reply(_, reply) => (reply.head.headers.get(RETRY_AFTER))
                .and_then(|value| retry_after(value, dispatcher.environment.wall_time()))
                .or_else(|| job.classifier.pushback(&reply.head)),
            _ => None,
        };
        let asked = self.retry_after.map(|wait| Instant::now() + wait.min(LONGEST_PERIOD));
        self.wait_ends = self.wait_ends.into_iter().chain(asked).min();
        let is_our_doing = matches!(cause, Cause::TimedOut { .. }) && node.may_have_backlog();
        if cause.verdict().blame == Blame::Node && !predates_ejection && !is_our_doing {
            node.note_retry_after(self.retry_after.unwrap_or_default());
            if !node.blame(job.options.key) {
                self.excused.push(Arc::clone(node));
            }
        }
        self.tried.push(node.endpoint().clone());
        let attempt = failure.take_record(job.classifier);
        dispatcher.log_failure(&attempt);
        if self.failures.len() < MAX_RECORDS || attempt.may_have_run() {
            self.failures.push(attempt);
        }
    }

    #[inline]
    pub(super) fn add_to_reply<R, E: Exchange>(
        &mut self,
        reply: &mut Reply<E>,
        is_answer: bool,
        job: &Job<'_, R>,
    ) {
        (reply.delivery.attempts, self.is_answered) = (self.begun, is_answer);
        if !self.failures.is_empty() {
            if is_answer {
                // Another node served this key, so the failure counts against the node, not the key.
                self.excused.iter().for_each(|node| _ = node.blame(None));
            }
            let may_have_run = self.failures.iter().any(Attempt::may_have_run);
            reply.delivery.outcome_is_unknown = !is_answer && may_have_run && !job.is_idempotent();
            reply.delivery.retry_after = self.retry_after.filter(|_| !is_answer);
            reply.delivery.failures = std::mem::take(&mut self.failures);
        }
    }

    pub(super) fn add_to_error<R>(&mut self, error: Error, job: &Job<'_, R>) -> Error {
        // Addresses that drop packets use up the deadline. "Unreachable" names that cause.
        let got_nowhere = error.kind() == ErrorKind::Timeout
            && self.reached == 0
            && self.failures.iter().any(|attempt| attempt.kind() == AttemptKind::Connect);
        let error = if got_nowhere { unreachable() } else { error };
        // The addresses are not at fault if the nodes were reached, and TLS failed.
        let is_tls = |attempt: &Attempt| attempt.cause().contains(TLS_FAILURE);
        let error = if error.kind() == ErrorKind::Unreachable && self.failures.iter().any(is_tls) {
            Error::new(ErrorKind::Unreachable, "no node completes a TLS handshake")
        } else {
            error
        };
        error.with_attempts(std::mem::take(&mut self.failures)).repeatable(job.is_idempotent())
    }
}
