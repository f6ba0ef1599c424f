//! Request bodies that stream.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use alternator_lb::{BoxError, ErrorKind};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::Request;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::time::{sleep, timeout};

use crate::nodes::*;

type Piece = Result<Frame<Bytes>, BoxError>;

fn put<S: Stream<Item = Piece>>(pieces: S) -> Request<StreamBody<S>> {
    Request::put("/").body(StreamBody::new(pieces)).unwrap()
}

/// A hundred pieces of 1,000 bytes, a millisecond apart, each filled with its number.
fn slow_pieces() -> impl Stream<Item = Piece> {
    stream::iter(0..100).then(|number| async move {
        sleep(MILLISECOND).await;
        Ok(Frame::data(vec![number; 1000].into()))
    })
}

#[tokio::test(start_paused = true)]
async fn a_half_read_body_is_replayed_whole_unless_it_has_outgrown_the_buffer() {
    for (buffer, is_retried) in [(60_000, true), (40_000, false)] {
        let received = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::clone(&received);
        let nodes = Nodes::new(2, move |mut call| {
            let received = Arc::clone(&shared);
            async move {
                let mut body = Vec::new();
                while let Some(piece) = call.read().await {
                    body.extend(piece);
                    if call.number == 0 && body.len() >= 50_000 {
                        return call.respond.send_reset(h2::Reason::INTERNAL_ERROR);
                    }
                }
                *received.lock().unwrap() = body;
                call.finish(0);
            }
        });
        let channel = nodes.builder().replay_buffer(buffer).connect().await.unwrap();
        assert_eq!(channel.send(put(slow_pieces())).await.is_ok(), is_retried);
        let whole = (0..100).flat_map(|number| [number; 1000]).filter(|_| is_retried);
        assert!(received.lock().unwrap().iter().copied().eq(whole));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_is_read_no_faster_than_the_server_takes_it() {
    let nodes = Nodes::new(1, |call| async move {
        sleep(3600 * SECOND).await;
        drop(call);
    });
    let read = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&read);
    let endless = stream::repeat_with(move || {
        counted.fetch_add(10_000, Relaxed);
        Ok(Frame::data(vec![0; 10_000].into()))
    });
    assert!(timeout(10 * SECOND, nodes.channel().await.send(put(endless))).await.is_err());
    assert!(read.load(Relaxed) < 2 << 20, "{read:?}");
}

#[tokio::test(start_paused = true)]
async fn a_body_that_fails_is_the_callers_error_and_never_passes_for_whole() {
    let nodes = Nodes::new(2, |mut call| async move {
        while call.read().await.is_some() {}
        call.finish(0);
    });
    let channel = nodes.channel().await;
    let failing = slow_pieces().chain(stream::iter([Err("the disk is gone".into())]));
    let error = channel.send(put(failing)).await.unwrap_err();
    assert!(error.to_string().contains("the disk is gone"), "{error}");
    assert_eq!(
        (error.kind(), failures(&channel), nodes.record().requests),
        (ErrorKind::InvalidRequest, 0, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_body_that_panics_when_it_is_dropped_ends_its_call() {
    struct PanicsOnDrop;
    impl Drop for PanicsOnDrop {
        fn drop(&mut self) {
            panic!("the file would not close");
        }
    }
    let nodes = Nodes::new(1, |mut call| async move {
        while call.read().await.is_some() {}
        call.finish(0);
    });
    let (channel, guard) = (nodes.channel().await, PanicsOnDrop);
    let pieces = slow_pieces().inspect(move |_| _ = &guard);
    let error = timeout(SECOND, channel.send(put(pieces))).await.unwrap().unwrap_err();
    assert!(error.to_string().contains("the file would not close"), "{error}");
    assert_eq!((error.kind(), failures(&channel)), (ErrorKind::InvalidRequest, 0));
}

#[tokio::test(start_paused = true)]
async fn both_directions_stream_at_once_and_trailers_pass() {
    let nodes = Nodes::new(1, |mut call| async move {
        let mut stream = call.respond.send_response(http::Response::new(()), false).unwrap();
        while let Some(piece) = call.read().await {
            stream.send_data(piece, false).unwrap();
        }
        stream.send_trailers(call.request.body_mut().trailers().await.unwrap().unwrap()).unwrap();
    });
    let (sender, mut pieces) = tokio::sync::mpsc::unbounded_channel();
    let request = put(stream::poll_fn(move |context| pieces.poll_recv(context)));
    let mut echo = nodes.channel().await.send(request).await.unwrap().into_body();
    for word in ["one", "two"] {
        sender.send(Ok(Frame::data(word.into()))).unwrap();
        assert_eq!(echo.frame().await.unwrap().unwrap().into_data().unwrap(), word);
        sleep(100 * SECOND).await;
    }
    sender.send(Ok(Frame::trailers(status(3)))).unwrap();
    assert_eq!(echo.collect().await.unwrap().trailers(), Some(&status(3)));
}
