//! Trying several ways at once, each starting a little after the last.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;

/// How long a dial may be silent before another is started as well, as in RFC 8305.
pub(crate) const REDIAL_DELAY: Duration = Duration::from_millis(250);

/// The first success, or every error in the order of arrival.
///
/// The next attempt starts when one fails, or when `delay` passes without a result.
pub(crate) async fn first_ok<T, E>(
    mut attempts: impl ExactSizeIterator<Item = impl Future<Output = Result<T, E>>>,
    delay: Duration,
) -> Result<T, Vec<E>> {
    let (mut running, mut errors) = (FuturesUnordered::new(), Vec::new());
    loop {
        running.extend(attempts.next());
        tokio::select! {
            biased;
            result = running.next() => match result {
                Some(Ok(success)) => return Ok(success),
                Some(Err(error)) => errors.push(error),
                None => return Err(errors),
            },
            () = sleep(delay), if attempts.len() > 0 => {}
        }
    }
}
