//! Reading a whole body under a size limit.

use bytes::{Bytes, BytesMut};
use http_body::Body;
use http_body_util::BodyExt;

/// The most that is reserved in advance, since a `Content-Length` may be false.
const MAX_RESERVATION: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CollectError<E> {
    #[error("the response is over the limit of {0} bytes")]
    TooLarge(usize),
    #[error(transparent)]
    Body(E),
}

/// Returns the data, and passes any trailers to `on_trailers`.
pub(crate) async fn collect<B: Body<Data = Bytes> + Unpin>(
    body: &mut B,
    limit: usize,
    mut on_trailers: impl FnMut(&http::HeaderMap),
) -> Result<Bytes, CollectError<B::Error>> {
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > limit {
        return Err(CollectError::TooLarge(limit));
    }
    let mut whole = BytesMut::new();
    while !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        let frame = frame.map_err(CollectError::Body)?;
        frame.trailers_ref().into_iter().for_each(&mut on_trailers);
        let piece = frame.into_data().unwrap_or_default();
        if whole.len() + piece.len() > limit {
            return Err(CollectError::TooLarge(limit));
        }
        if whole.is_empty() {
            // Most bodies come in one piece, which needs no copy.
            if body.is_end_stream() {
                return Ok(piece);
            }
            whole.reserve(announced.min(MAX_RESERVATION));
        }
        whole.extend_from_slice(&piece);
    }
    Ok(whole.freeze())
}
