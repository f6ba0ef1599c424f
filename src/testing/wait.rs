//! Waiting for a condition, so that tests need not sleep.

use std::panic::Location;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Completes once `condition` holds, checking it every 2 ms.
///
/// # Panics
///
/// After 60 seconds of real time, naming the line that waited.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) -> impl Future<Output = ()> {
    let caller = Location::caller();
    async move {
        let start = Instant::now();
        while !condition() {
            assert!(
                start.elapsed() < PATIENCE,
                "the condition at {caller} is still false after {PATIENCE:?}"
            );
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
