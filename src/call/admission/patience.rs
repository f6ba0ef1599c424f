//! How long callers wait who give no deadline, and cancel instead, as `tokio::time::timeout` does.
//!
//! Calls are cancelled for other reasons too, such as another reply having come first. What marks
//! a timeout is that no call lasts longer.

use std::time::Duration;

use tokio::time::Instant;

use crate::balance::LEAST_LATENESS;

/// The patience is learnt anew from each run of at least this many cancellations.
const LEAST_CANCELLATIONS: u32 = 12;
/// A run lasts at least this share of the patience, or it could be one caller dropping many calls.
const LEAST_SHARE: u32 = 16;

#[derive(Default)]
pub(super) struct Patience {
    known: Option<Duration>,
    run: Option<Run>,
}

struct Run {
    began: Instant,
    cancellations: u32,
    oldest_cancelled: Duration,
    oldest_returned: Duration,
}

impl Patience {
    pub(super) fn get(&self) -> Option<Duration> {
        self.known
    }

    /// Notes a call that has returned to its caller at this `age`.
    pub(super) fn note_return(&mut self, age: Duration) {
        self.known.take_if(|known| age > *known);
        self.run.iter_mut().for_each(|run| run.oldest_returned = run.oldest_returned.max(age));
    }

    pub(super) fn note_cancellation(&mut self, age: Duration, now: Instant) {
        if age < Duration::from_nanos(LEAST_LATENESS) {
            return;
        }
        let run = self.run.get_or_insert(Run {
            began: now,
            cancellations: 0,
            oldest_cancelled: age,
            oldest_returned: Duration::ZERO,
        });
        run.cancellations = run.cancellations.saturating_add(1);
        run.oldest_cancelled = run.oldest_cancelled.max(age);
        let oldest = run.oldest_cancelled;
        if run.cancellations >= LEAST_CANCELLATIONS && now - run.began >= oldest / LEAST_SHARE {
            self.known = (run.oldest_returned <= oldest).then_some(oldest).or(self.known);
            self.run = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_millis(500);

    /// Cancels a run of calls at `age`, one every `gap`.
    fn cancel(patience: &mut Patience, age: Duration, gap: Duration) {
        let start = Instant::now();
        (0..LEAST_CANCELLATIONS)
            .for_each(|call| patience.note_cancellation(age, start + gap * call));
    }

    #[tokio::test(start_paused = true)]
    async fn it_follows_the_timeout_until_a_call_outlasts_it() {
        let mut patience = Patience::default();
        for timeout in [TIMEOUT, 2 * TIMEOUT, TIMEOUT / 2] {
            cancel(&mut patience, timeout, TIMEOUT / 10);
            patience.note_return(timeout);
            assert_eq!(patience.get(), Some(timeout));
        }
        patience.note_return(TIMEOUT);
        assert_eq!(patience.get(), None);
    }

    #[tokio::test(start_paused = true)]
    async fn calls_that_are_dropped_together_teach_nothing() {
        let mut patience = Patience::default();
        (0..10).for_each(|_| cancel(&mut patience, TIMEOUT, Duration::ZERO));
        assert_eq!(patience.get(), None);
    }

    #[tokio::test(start_paused = true)]
    async fn impatient_callers_do_not_speak_for_patient_ones() {
        let mut patience = Patience::default();
        patience.note_cancellation(TIMEOUT, Instant::now());
        patience.note_return(2 * TIMEOUT);
        cancel(&mut patience, TIMEOUT, TIMEOUT / 10);
        assert_eq!(patience.get(), None);
    }
}
