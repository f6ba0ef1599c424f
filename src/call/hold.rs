//! Holding a streamed response back for a while, for a verdict that comes in its trailers.

use std::time::Duration;

use bytes::BytesMut;
use http_body_util::BodyExt;
use tokio::time::{Instant, timeout_at};

use super::classifier::Classifier;
use super::reply::Reply;
use super::transport::{Exchange, TransportError};

/// A response that outlasts any of these is a stream, and is handed over.
const MAX_BYTES: usize = 1 << 20;
const GRACE: Duration = Duration::from_secs(1);
const GRACE_ONCE_USABLE: Duration = Duration::from_millis(10);

/// Moves what arrives into `reply`. The wait ends well after `late_after`, so that a copy of a read
/// which has stalled can overtake it.
pub(super) async fn hold<E: Exchange>(
    exchange: &mut E,
    reply: &mut Reply<E>,
    classifier: &dyn Classifier,
    late_after: Duration,
) -> Result<(), TransportError> {
    let (mut arrived, mut end) = (BytesMut::new(), Instant::now() + late_after + GRACE);
    while arrived.len() < MAX_BYTES
        && !exchange.is_end_stream()
        && let Ok(Some(frame)) = timeout_at(end, exchange.frame()).await
    {
        let frame = frame?;
        match frame.data_ref() {
            Some(data) => arrived.extend_from_slice(data),
            None => reply.add(frame),
        }
        if classifier.is_usable(&arrived) {
            end = end.min(Instant::now() + GRACE_ONCE_USABLE);
        }
    }
    reply.body = arrived.freeze();
    Ok(())
}
