//! Accepting callers' connections, and ending those that are idle or slow.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use alternator_lb::BoxError;
use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use http::{Request, Response};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

/// How many times in `idle_timeout` a connection is looked at.
const IDLE_CHECKS: u32 = 4;
/// For HTTP/2. A connection's window holds all of its streams', so a paused upload blocks no other.
const MAX_STREAMS: u32 = 4096;
const STREAM_WINDOW: u32 = 256 << 10;
const MAX_HEADER_BYTES: u32 = 256 << 10;

#[derive(Clone, Copy)]
pub struct Limits {
    /// How long a connection may wait only for its caller: for a handshake, for a request's head,
    /// or for a reply to be read.
    pub idle_timeout: Duration,
    pub max_connections: usize,
}

impl Default for Limits {
    fn default() -> Self {
        // Longer than the SDKs keep a connection, so that a close never races with their request.
        Self { idle_timeout: Duration::from_secs(120), max_connections: 10_000 }
    }
}

/// Serves until `stop` completes, and returns when the requests under way have been answered.
pub async fn serve<S, H, F, B>(
    listener: TcpListener,
    limits: Limits,
    handshake: impl Fn(TcpStream) -> H,
    answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    stop: impl Future<Output = ()>,
) where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    H: Future<Output = std::io::Result<S>> + Send + 'static,
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + Unpin + 'static,
{
    let (places, stopping) =
        (Arc::new(Semaphore::new(limits.max_connections)), watch::Sender::new(()));
    let accept = async {
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    // Usually the limit on open files, which passes as connections close.
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(500)).await;
                    continue;
                }
            };
            stream.set_nodelay(true).ok();
            let (handshake, answer, mut stopping) =
                (handshake(stream), answer.clone(), stopping.subscribe());
            tokio::spawn(async move {
                let stream = tokio::select! {
                    biased;
                    result = timeout(limits.idle_timeout, handshake) => result.ok(),
                    _ = stopping.changed() => None,
                };
                if let Some(Ok(stream)) = stream {
                    serve_one(stream, answer, limits.idle_timeout, stopping).await;
                }
                drop(place);
            });
        }
    };
    tokio::select! {
        biased;
        () = stop => {}
        () = accept => {}
    }
    drop(listener);
    stopping.send_replace(());
    stopping.closed().await;
}

async fn serve_one<F, B>(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    answer: impl Fn(Request<Incoming>) -> F,
    idle_timeout: Duration,
    mut stopping: watch::Receiver<()>,
) where
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + Unpin + 'static,
{
    let was_used = Arc::new(AtomicBool::new(false));
    let service = service_fn(|request| {
        let in_use = InUse(Arc::clone(&was_used));
        answer(request).map(move |response| {
            let was_used = Arc::downgrade(&in_use.0);
            Ok::<_, Infallible>(response.map(|body| Held { body, in_use: None, was_used }))
        })
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http2()
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW)
        .max_header_list_size(MAX_HEADER_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let idle = async {
        let mut checks = 0;
        while checks < IDLE_CHECKS {
            sleep(idle_timeout / IDLE_CHECKS).await;
            let is_active = was_used.swap(false, Relaxed) || Arc::strong_count(&was_used) > 1;
            checks = if is_active { 0 } else { checks + 1 };
        }
        Event::Idle
    };
    let stop = stopping.changed().map(|_| Event::Stop);
    // This polls each only once it is woken, and not with every step of every request.
    let mut events = FuturesUnordered::from_iter([idle.left_future(), stop.right_future()]);
    loop {
        tokio::select! {
            biased;
            _ = &mut connection => return,
            Some(event) = events.next() => match event {
                Event::Idle => return,
                Event::Stop => connection.as_mut().graceful_shutdown(),
            },
        }
    }
}

enum Event {
    Idle,
    Stop,
}

/// A request holds one while it waits for its node, and not while it waits for its caller to read.
struct InUse(Arc<AtomicBool>);

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

struct Held<B> {
    body: B,
    in_use: Option<InUse>,
    was_used: Weak<AtomicBool>,
}

impl<B: Body + Unpin> Body for Held<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        let in_use = self.in_use.take().or_else(|| self.was_used.upgrade().map(InUse));
        self.in_use = in_use.filter(|_| polled.is_pending());
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
