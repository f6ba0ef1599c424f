//! Timers that attempts hand on to each other.
//!
//! Starting a timer and cancelling it each take a lock that all of a runtime's threads share.
//! Moving a running timer to a later time takes none, so an attempt leaves its timer running.

use std::pin::Pin;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::runtime::{Handle, Id};
use tokio::time::{Instant, Sleep, sleep_until};

use crate::sync::{Stripes, thread_stripe};

/// For each stripe. Any more are left from a burst.
const MAX_SPARE: usize = 64;

#[derive(Default)]
pub(super) struct Timers {
    /// Each with its runtime. On any other it might never fire.
    spare: Stripes<Mutex<Vec<(BoxSleep, Id)>>>,
}

type BoxSleep = Pin<Box<Sleep>>;

/// If it is dropped early, its task may still be woken once at its time.
pub(super) struct Timer<'a> {
    /// `None` only once it has been handed on.
    sleep: Option<BoxSleep>,
    runtime: Id,
    timers: &'a Timers,
}

impl Timers {
    #[inline]
    pub(super) fn sleep_until(&self, time: Instant) -> Timer<'_> {
        let runtime = Handle::current().id();
        let spare = self.spare[thread_stripe()].lock().pop();
        let sleep = match spare {
            Some((mut sleep, its_runtime)) if its_runtime == runtime => {
                sleep.as_mut().reset(time);
                sleep
            }
            _ => Box::pin(sleep_until(time)),
        };
        Timer { sleep: Some(sleep), runtime, timers: self }
    }
}

impl Future for Timer<'_> {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.sleep.as_mut().map_or(Poll::Ready(()), |sleep| sleep.as_mut().poll(context))
    }
}

impl Drop for Timer<'_> {
    #[inline]
    fn drop(&mut self) {
        let mut spare = self.timers.spare[thread_stripe()].lock();
        if let Some(sleep) = self.sleep.take_if(|_| spare.len() < MAX_SPARE) {
            spare.push((sleep, self.runtime));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::runtime::Builder;
    use tokio::time::timeout;

    use super::*;

    /// For how many milliseconds a sleep of `millis` lasts, if it is given up after `limit`.
    async fn slept(timers: &Timers, millis: u64, limit: u64) -> u128 {
        let start = Instant::now();
        let sleep = timers.sleep_until(start + Duration::from_millis(millis));
        timeout(Duration::from_millis(limit), sleep).await.ok();
        start.elapsed().as_millis()
    }

    #[tokio::test(start_paused = true)]
    async fn a_timer_keeps_its_own_time_whatever_the_last_one_had() {
        let timers = Timers::default();
        for (millis, limit) in [(50, 10), (100, 500), (900, 1), (5, 500), (0, 500), (20, 500)] {
            assert_eq!(slept(&timers, millis, limit).await, millis.min(limit).into());
        }
    }

    #[test]
    fn a_timer_of_a_runtime_that_is_parked_or_gone_is_not_used() {
        let runtime = || Builder::new_current_thread().enable_time().start_paused(true).build();
        let (timers, parked) = (Timers::default(), runtime().unwrap());
        assert_eq!(parked.block_on(slept(&timers, 50, 10)), 10);
        for _ in 0..2 {
            assert_eq!(runtime().unwrap().block_on(slept(&timers, 50, 500)), 50);
        }
    }
}
