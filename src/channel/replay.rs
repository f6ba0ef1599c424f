//! A request body that is read once, and whose start is kept for another attempt.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::body::BoxBody;
use crate::error::BoxError;
use crate::unwind;

/// The caller's body, and what has been read of it.
pub(super) struct Recording {
    /// `None` once it has ended or failed.
    source: Option<BoxBody>,
    pieces: VecDeque<Bytes>,
    trailers: Option<HeaderMap>,
    /// How much has been read, and how much `Content-Length` or the body itself has announced.
    read: u64,
    length: Option<u64>,
    limit: u64,
    /// Whether `pieces` still begins at the body's first byte, and is meant to.
    is_complete: bool,
    /// The number of the one reader that may go on. An earlier attempt's may still be alive.
    reader: u32,
}

impl Recording {
    pub(super) fn new(source: BoxBody, length: Option<u64>, limit: usize) -> Self {
        Self {
            length: length.or(source.size_hint().exact()),
            source: Some(source),
            pieces: VecDeque::new(),
            trailers: None,
            read: 0,
            limit: limit as u64,
            is_complete: true,
            reader: 0,
        }
    }

    /// Whether the body says that it fits the buffer.
    pub(super) fn is_short(&self) -> bool {
        self.length.is_some_and(|length| length <= self.limit)
    }

    /// Reads ahead until the body ends or the buffer is full.
    pub(super) fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        // One piece beyond the limit shows whether a large body came in a single piece.
        while self.read <= self.limit || self.pieces.len() == 1 {
            match ready!(self.poll_source(context))? {
                Some(piece) => self.pieces.push_back(piece),
                None => break,
            }
        }
        Poll::Ready(Ok(()))
    }

    /// The body, if all of it has been read and it has no trailers.
    pub(super) fn whole(&self) -> Option<Bytes> {
        (self.source.is_none() && self.trailers.is_none()).then(|| match self.pieces.len() {
            0 => Bytes::new(),
            1 => self.pieces[0].clone(),
            _ => self.pieces.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat().into(),
        })
    }

    /// The next piece, which is never empty.
    fn poll_source(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, BoxError>> {
        let Some(source) = &mut self.source else { return Poll::Ready(Ok(None)) };
        let polled = catch_panic(|| match source.is_end_stream() {
            true => Poll::Ready(None),
            false => Pin::new(source).poll_frame(context),
        });
        let frame = ready!(polled.unwrap_or_else(|panic| Poll::Ready(Some(Err(panic)))));
        let mut piece = frame.transpose().and_then(|frame| self.take_in(frame));
        if !matches!(piece, Ok(Some(_))) {
            let dropped = catch_panic(|| drop(self.source.take()));
            piece = piece.and_then(|end| dropped.map(|()| end));
        }
        self.is_complete &= piece.is_ok();
        if piece.as_ref().is_ok_and(|piece| piece.as_ref().is_some_and(Bytes::is_empty)) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(piece)
    }

    fn take_in(&mut self, frame: Option<Frame<Bytes>>) -> Result<Option<Bytes>, BoxError> {
        let piece = frame.and_then(|frame| {
            frame.into_data().map_err(|frame| self.trailers = frame.into_trailers().ok()).ok()
        });
        self.read += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        match self.length {
            Some(length) if self.read > length || (piece.is_none() && self.read < length) => {
                Err("Content-Length differs from the length of the body".into())
            }
            _ => Ok(piece),
        }
    }
}

/// A connection may run the body's code in a task of its own, or while a response is dropped.
fn catch_panic<T>(call: impl FnOnce() -> T) -> Result<T, BoxError> {
    Ok(unwind::catch_call("the request body", call)?)
}

/// Gives each attempt the body from its start. Once this is dropped, nothing more is kept.
pub(super) struct Replay(Arc<Mutex<Recording>>);

impl Replay {
    pub(super) fn new(recording: Recording) -> Self {
        Self(Arc::new(Mutex::new(recording)))
    }

    pub(super) fn is_possible(&self) -> bool {
        self.0.lock().is_complete
    }

    pub(super) fn size(&self) -> usize {
        self.0.lock().pieces.iter().map(Bytes::len).sum()
    }

    /// Ends the reader before it. If that has just overrun the buffer, the new one fails too.
    pub(super) fn reader(&self) -> Reader {
        let mut recording = self.0.lock();
        recording.reader += 1;
        Reader {
            recording: Arc::clone(&self.0),
            number: recording.is_complete.then_some(recording.reader),
            next_piece: 0,
            left: recording.length,
            has_ended: false,
        }
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        self.0.lock().is_complete = false;
    }
}

pub(super) struct Reader {
    recording: Arc<Mutex<Recording>>,
    number: Option<u32>,
    next_piece: usize,
    left: Option<u64>,
    has_ended: bool,
}

impl Body for Reader {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let recording = &mut *this.recording.lock();
        if this.has_ended {
            return Poll::Ready(None);
        }
        // Ending quietly would pass off a part of the body as the whole.
        if this.number != Some(recording.reader) {
            return Poll::Ready(Some(Err("another attempt has read the body".into())));
        }
        if !recording.is_complete {
            recording.pieces.drain(..std::mem::take(&mut this.next_piece));
        }
        if this.next_piece == recording.pieces.len() {
            let piece = ready!(recording.poll_source(context));
            let Some(piece) = piece.inspect_err(|_| this.number = None)? else {
                this.has_ended = true;
                return Poll::Ready(recording.trailers.clone().map(|it| Ok(Frame::trailers(it))));
            };
            recording.is_complete &= recording.read <= recording.limit;
            recording.pieces.push_back(piece);
        }
        let piece = recording.pieces[this.next_piece].clone();
        this.next_piece += 1;
        this.left = this.left.map(|left| left - piece.len() as u64);
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::stream;
    use http_body_util::{BodyExt, StreamBody};

    use super::*;

    fn recording(pieces: &[&'static str], length: Option<u64>, limit: usize) -> Recording {
        let frames: Vec<_> = pieces.iter().map(|it| Ok(Frame::data(Bytes::from(*it)))).collect();
        Recording::new(Box::pin(StreamBody::new(stream::iter(frames))), length, limit)
    }

    async fn read(reader: Reader) -> Result<Bytes, String> {
        reader.collect().await.map(|all| all.to_bytes()).map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn a_second_reader_gets_every_byte_once_and_the_first_fails() {
        let replay = Replay::new(recording(&["ab", "", "cd", "ef"], None, 6));
        let mut first = replay.reader();
        first.frame().await.unwrap().unwrap();
        let second = replay.reader();
        assert!(read(first).await.is_err());
        assert_eq!(read(second).await.unwrap(), "abcdef");
        assert!(replay.is_possible());
    }

    #[tokio::test]
    async fn beyond_the_limit_nothing_is_kept_and_nothing_is_replayed() {
        let replay = Replay::new(recording(&["ab", "cd", "ef"], None, 5));
        assert_eq!(read(replay.reader()).await.unwrap(), "abcdef");
        assert_eq!((replay.is_possible(), replay.size()), (false, 0));
        assert!(read(replay.reader()).await.is_err());
    }

    #[tokio::test]
    async fn a_replay_under_way_outlives_its_call() {
        let replay = Replay::new(recording(&["ab", "cd", "ef"], None, 6));
        read(replay.reader()).await.unwrap();
        let mut last = replay.reader();
        last.frame().await.unwrap().unwrap();
        drop(replay);
        assert_eq!(read(last).await.unwrap(), "cdef");
    }

    #[tokio::test]
    async fn a_body_in_one_piece_is_whole_at_any_size() {
        for (pieces, whole) in [(&["abcdef"][..], Some("abcdef")), (&["abc", "d", "ef"], None)] {
            let mut recording = recording(pieces, None, 2);
            poll_fn(|context| recording.poll_fill(context)).await.unwrap();
            assert_eq!(recording.whole(), whole.map(Bytes::from));
        }
    }

    #[tokio::test]
    async fn a_false_length_is_an_error() {
        for length in [3, 5] {
            let replay = Replay::new(recording(&["ab", "cd"], Some(length), 100));
            assert!(read(replay.reader()).await.unwrap_err().contains("Content-Length"));
            assert!(!replay.is_possible());
        }
    }
}
