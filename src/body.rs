//! Reading a whole body under a size limit, and erasing a body's type.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use crate::error::BoxError;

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

pub(crate) type BoxBody = Pin<Box<dyn Body<Data = Bytes, Error = BoxError> + Send>>;

/// Data that is `Bytes` already is not copied.
pub(crate) fn boxed<B: Body<Error: Into<BoxError>> + Send + 'static>(body: B) -> BoxBody {
    Box::pin(Converted { body })
}

pin_project_lite::pin_project! {
    /// `BodyExt::map_frame` would lose the size hint.
    struct Converted<B> {
        #[pin]
        body: B,
    }
}

impl<B: Body<Error: Into<BoxError>>> Body for Converted<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let to_bytes = |mut data: B::Data| data.copy_to_bytes(data.remaining());
        self.project()
            .body
            .poll_frame(context)
            .map_ok(|it| it.map_data(to_bytes))
            .map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
