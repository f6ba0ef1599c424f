//! Keeping a background task alive when a user's code panics in it.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

/// Runs `future`, and turns a panic into a message that blames `culprit`.
///
/// The library's own state stays sound, since it calls a user's code only between its updates.
pub(crate) async fn catch<T>(culprit: &str, future: impl Future<Output = T>) -> Result<T, String> {
    AssertUnwindSafe(future).catch_unwind().await.map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        format!("{culprit} panicked: {}", text.unwrap_or("no message"))
    })
}
