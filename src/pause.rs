//! Timeouts that hold no pause of our own against a node.
//!
//! A process that was frozen, or a runtime that was parked, finds its timers expired while a
//! handshake still has steps to take. So a timeout that fires well after its time starts over, once.

use std::pin::pin;
use std::time::Duration;

use tokio::time::Instant;
use tokio::time::error::Elapsed;

/// A timer that is later than this was not just waiting for its turn.
const LEAST_PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn timeout<F: Future>(limit: Duration, work: F) -> Result<F::Output, Elapsed> {
    timeout_at(Instant::now() + limit, limit, work).await
}

/// After a pause, `work` has `limit` once more.
pub(crate) async fn timeout_at<F: Future>(
    deadline: Instant,
    limit: Duration,
    work: F,
) -> Result<F::Output, Elapsed> {
    let mut work = pin!(work);
    match tokio::time::timeout_at(deadline, &mut work).await {
        Err(_) if deadline.elapsed() > LEAST_PAUSE => tokio::time::timeout(limit, work).await,
        result => result,
    }
}
