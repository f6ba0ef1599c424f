//! Keeps an outage from flooding the log.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Lets a burst of events through in each period, and counts the rest.
pub(crate) struct LogLimit {
    burst: u32,
    period: Duration,
    window: Mutex<Option<Window>>,
}

struct Window {
    opened: Instant,
    logged: u32,
    suppressed: u64,
}

impl LogLimit {
    pub(crate) fn new(burst: u32, period: Duration) -> Self {
        Self { burst, period, window: Mutex::new(None) }
    }

    /// If this event may be logged, how many were suppressed since the last one.
    pub(crate) fn admit(&self) -> Option<u64> {
        let now = Instant::now();
        let mut window = self.window.lock();
        let window = window.get_or_insert(Window { opened: now, logged: 0, suppressed: 0 });
        if now.duration_since(window.opened) >= self.period {
            (window.opened, window.logged) = (now, 0);
        }
        if window.logged == self.burst {
            window.suppressed += 1;
            return None;
        }
        window.logged += 1;
        Some(std::mem::take(&mut window.suppressed))
    }
}
