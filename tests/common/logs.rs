//! What the library logs during one test.

use std::cell::{Cell, RefCell};
use std::io;
use std::sync::Once;

use tracing::Level;

thread_local! {
    static TEXT: RefCell<Option<String>> = const { RefCell::new(None) };
    static IS_CLOSED: Cell<bool> = const { Cell::new(false) };
}

/// The events of this thread, at every level. The test needs a current-thread runtime.
pub struct Logs(());

impl Logs {
    pub fn capture() -> Self {
        // One subscriber for all: `tracing` caches each event's interest across threads.
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let subscriber = tracing_subscriber::fmt().with_max_level(Level::TRACE);
            let subscriber =
                subscriber.without_time().with_ansi(false).with_writer(|| Sink).finish();
            tracing::subscriber::set_global_default(subscriber).unwrap();
            tracing::callsite::rebuild_interest_cache();
        });
        TEXT.set(Some(String::new()));
        Self(())
    }

    /// Has each later event panic, as a logger does whose pipes have all closed.
    pub fn close(&self) {
        IS_CLOSED.set(true);
    }

    /// Everything so far, from any crate.
    pub fn text(&self) -> String {
        TEXT.with_borrow(Clone::clone).unwrap_or_default()
    }

    /// The library's warnings so far.
    pub fn warnings(&self) -> Vec<String> {
        let is_ours = |line: &&str| line.starts_with(" WARN") && line.contains("alternator_lb");
        let text = self.text();
        text.lines().filter(is_ours).map(str::to_owned).collect()
    }

    /// Those that mention `topic`. On a busy machine others may be about a slow node.
    pub fn warnings_about(&self, topic: &str) -> Vec<String> {
        let mut warnings = self.warnings();
        warnings.retain(|line| line.contains(topic));
        warnings
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        TEXT.set(None);
        IS_CLOSED.set(false);
    }
}

struct Sink;

impl io::Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        assert!(!IS_CLOSED.get(), "the log has closed");
        TEXT.with_borrow_mut(|text| {
            if let Some(text) = text {
                text.push_str(&String::from_utf8_lossy(bytes));
            }
        });
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
