//! What calls that have ended tell the adaptive limit.

use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use super::patience::Patience;
use crate::balance::Class;
use crate::call::limiter::{Limiter, Sample};

/// A call that was let in, and is one of the limiter's samples.
pub(in crate::call) struct Report {
    pub(in crate::call) class: Class,
    pub(in crate::call) made: Instant,
    pub(in crate::call) admitted: Instant,
    /// How long the call has said that it waits for an attempt's answer.
    pub(in crate::call) allowed: Duration,
    pub(in crate::call) sampled: Sampled,
    /// `None` until the call returns, and so for one that is cancelled.
    pub(in crate::call) returned: Option<Return>,
}

#[derive(Clone, Copy)]
pub(in crate::call) struct Sampled {
    /// How many calls were let in before it.
    pub(in crate::call) number: u64,
    /// How many calls it stands for.
    pub(in crate::call) weight: u64,
}

#[derive(Clone, Copy)]
pub(in crate::call) struct Return {
    pub(in crate::call) at: Instant,
    /// Whether its first attempt was answered, or it timed out. `None` if neither.
    pub(in crate::call) is_answered: Option<bool>,
    /// How many calls were let in after it until then.
    pub(in crate::call) later_calls: u64,
}

#[derive(Default)]
pub(super) struct Feedback {
    pub(super) limiter: Limiter,
    patience: [Patience; Class::TIMED],
    /// The class whose patience, rather than a deadline, has set the limit that is in force.
    set_by_patience: Option<Class>,
}

impl Feedback {
    /// How long a caller waits who has said that it waits for `allowed`.
    pub(super) fn time_allowed(&self, class: Class, allowed: Duration) -> Duration {
        self.patience.get(class as usize).and_then(Patience::get).unwrap_or(allowed).min(allowed)
    }

    /// Notes a call that is over, whether or not it was let in.
    pub(super) fn note_end(&mut self, class: Class, time: Range<Instant>, is_cancelled: bool) {
        let Some(patience) = self.patience.get_mut(class as usize) else { return };
        if is_cancelled {
            patience.note_cancellation(time.end - time.start, time.end);
        } else {
            patience.note_return(time.end - time.start);
        }
        if patience.get().is_none() && self.set_by_patience.take_if(|it| *it == class).is_some() {
            self.limiter.limit = None;
        }
    }

    pub(super) fn record(&mut self, report: &Report, round_trip: Duration) {
        let Report { class, made, admitted, sampled: Sampled { number, weight }, returned, .. } =
            *report;
        let ended = returned.map_or_else(Instant::now, |it| it.at);
        self.note_end(class, made..ended, returned.is_none());
        let allowed = self.time_allowed(class, report.allowed);
        let (is_answered, later_calls) = match returned {
            Some(it) => (it.is_answered, it.later_calls),
            None => ((ended - made > allowed / 2).then_some(false), 0),
        };
        // An answer is seen after its deadline only if the caller was not polled, so it took less.
        let is_distorted = |&is_answered: &bool| is_answered && ended - admitted > report.allowed;
        let Some(is_answered) = is_answered.filter(|it| !is_distorted(it)) else { return };
        if self.limiter.limit.is_none() {
            self.set_by_patience = (allowed < report.allowed).then_some(class);
        }
        self.limiter.record(Sample {
            admitted,
            ended,
            allowed,
            round_trip,
            is_answered,
            number,
            later_calls,
            weight,
        });
    }
}
