//! A connection's timer, which serves one request after another.

use std::pin::{Pin, pin};
use std::task::{Context, Waker};

use tokio::runtime::{Handle, Id};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

/// Adding a timer to Tokio takes a lock, and so does removing it. This one is left to ring for a
/// request that has long ended, and only then is it set for the present one.
pub(crate) struct Alarm {
    waker: Waker,
    timer: Option<(Id, Pin<Box<Sleep>>)>,
}

impl Alarm {
    pub(super) fn new(waker: Waker) -> Self {
        Self { waker, timer: None }
    }

    /// Whether `time` has come. If not, whoever waits on the connection is woken by then.
    pub(crate) fn has_reached(&mut self, time: Instant) -> bool {
        // The last user's runtime may have stopped, and its timers with it.
        let runtime = Handle::current().id();
        if let Some((owner, timer)) = &self.timer
            && *owner == runtime
        {
            match timer.is_elapsed() {
                true if timer.deadline() >= time => return true,
                false if timer.deadline() <= time => return false,
                _ => {}
            }
        }
        let (_, timer) = self.timer.insert((runtime, Box::pin(sleep_until(time))));
        pin!(unconstrained(timer)).poll(&mut Context::from_waker(&self.waker)).is_ready()
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::task::Poll;
    use std::time::Duration;

    use tokio::runtime::Builder;

    use super::*;

    fn after(seconds: u64) -> Instant {
        Instant::now() + Duration::from_secs(seconds)
    }

    async fn this_task() -> Waker {
        poll_fn(|context| Poll::Ready(context.waker().clone())).await
    }

    /// The seconds that pass until the alarm says that `seconds` have.
    async fn wait(alarm: &mut Alarm, seconds: u64) -> u64 {
        let (start, time) = (Instant::now(), after(seconds));
        let rung =
            poll_fn(|_| if alarm.has_reached(time) { Poll::Ready(()) } else { Poll::Pending });
        tokio::time::timeout_at(after(100), rung).await.unwrap();
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn an_earlier_requests_time_makes_no_difference() {
        let mut alarm = Alarm::new(this_task().await);
        for seconds in [1, 5, 9] {
            assert!(!alarm.has_reached(after(5)));
            assert_eq!(wait(&mut alarm, seconds).await, seconds);
        }
    }

    #[test]
    fn it_outlives_a_runtime() {
        let runtime = || Builder::new_current_thread().enable_time().start_paused(true).build();
        let mut alarm = Alarm::new(Waker::noop().clone());
        assert!(!runtime().unwrap().block_on(async { alarm.has_reached(after(1)) }));
        runtime().unwrap().block_on(async {
            alarm.waker = this_task().await;
            assert_eq!(wait(&mut alarm, 3).await, 3);
        });
    }
}
