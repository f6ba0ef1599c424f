//! Keeping the library's work alive when a user's code panics in it.
//!
//! The library's own state stays sound, since it calls a user's code only between its updates.

use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_util::FutureExt;

/// Runs `future`, and turns a panic into a message that blames `culprit`.
pub(crate) async fn catch<T>(culprit: &str, future: impl Future<Output = T>) -> Result<T, String> {
    describe(culprit, AssertUnwindSafe(future).catch_unwind().await)
}

/// The same for a function.
pub(crate) fn catch_call<T>(culprit: &str, call: impl FnOnce() -> T) -> Result<T, String> {
    describe(culprit, catch_unwind(AssertUnwindSafe(call)))
}

fn describe<T>(culprit: &str, result: std::thread::Result<T>) -> Result<T, String> {
    result.map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        format!("{culprit} panicked: {}", text.unwrap_or("no message"))
    })
}
