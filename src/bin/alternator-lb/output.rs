//! Standard output, whose reader may leave early, as `head` does.

/// Like `println!`, but it does not panic if the line cannot be written.
macro_rules! say {
    ($($words:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($words)*).ok();
    }};
}
pub(crate) use say;
