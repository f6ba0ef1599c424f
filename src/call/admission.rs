//! The cap on requests in flight, and the queue behind it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::environment::Random;
use crate::error::{Error, ErrorKind};

/// The shortest retry hint. It is spread over twice this, so that callers do not return together.
const RETRY_HINT: Duration = Duration::from_millis(100);

pub(super) struct Admission {
    /// Tokio's semaphore serves its waiters first in, first out.
    running: Arc<Semaphore>,
    queue: Semaphore,
    pub(super) shed: AtomicU64,
}

impl Admission {
    pub(super) fn new(max_in_flight: usize, max_queued: usize) -> Self {
        Self {
            running: Arc::new(Semaphore::new(max_in_flight)),
            queue: Semaphore::new(max_queued),
            shed: AtomicU64::new(0),
        }
    }

    pub(super) fn try_enter(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.running).try_acquire_owned().ok()
    }

    pub(super) async fn queue_up(
        &self,
        deadline: Instant,
        random: &Random,
    ) -> Result<OwnedSemaphorePermit, Error> {
        let Ok(_place) = self.queue.try_acquire() else {
            self.shed.fetch_add(1, Relaxed);
            return Err(overloaded("`max_in_flight` is reached and the queue is full", random));
        };
        let permit = timeout_at(deadline, Arc::clone(&self.running).acquire_owned()).await;
        let late = || {
            Error::new(
                ErrorKind::Timeout,
                "the deadline passed in the client's queue; nothing was sent",
            )
        };
        permit.ok().and_then(Result::ok).ok_or_else(late)
    }
}

pub(super) fn overloaded(why: &str, random: &Random) -> Error {
    let hint = random.jitter(RETRY_HINT, 1.0, 2.0);
    Error::new(ErrorKind::Overloaded, format!("the client is overloaded: {why}"))
        .with_retry_after(Some(hint))
}
