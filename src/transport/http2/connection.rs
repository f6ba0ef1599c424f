//! One HTTP/2 connection, as its requests and its pool see it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::StreamId;
use h2::client::{ResponseFuture, SendRequest};
use http::uri::{Authority, Scheme};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::cancellations::Cancellations;
use super::learned_limits::LearnedLimits;
use super::watched_io::Traffic;

/// How much of a response arrives ahead of its reader.
pub(super) const STREAM_WINDOW: u32 = 1 << 20;
/// The protocol's largest. With [`MAX_STREAMS`], paused readers can never use it up.
pub(super) const CONNECTION_WINDOW: u32 = i32::MAX as u32;
const MAX_STREAMS: usize = 1024;
/// Stands for the limit on streams until the server's SETTINGS replace it.
pub(super) const NO_SETTINGS_YET: usize = usize::MAX - 1;

/// What a connection tells its pool.
pub(super) trait Listener: Send + Sync {
    /// A stream has ended, the limit on streams has changed, or the connection has closed.
    fn room_changed(self: Arc<Self>);

    /// A connection has died unnoticed. Those that have read nothing `since` may have too.
    fn doubt_unproven(&self, since: Instant);
}

pub(super) struct Connection {
    /// `None` once it takes no new streams. `h2` then closes it when its last stream has ended.
    sender: Mutex<Option<SendRequest<Bytes>>>,
    /// Tells the driver that the connection is retired, or needs a ping.
    pub(super) wake_driver: Notify,
    pub(super) scheme: Scheme,
    /// For requests that name no host.
    pub(super) authority: Authority,
    pub(super) round_trip: Duration,
    pub(super) traffic: Arc<Traffic>,
    /// The streams that are open or promised to a request.
    streams: AtomicUsize,
    server_limit: AtomicUsize,
    /// All the requests that it has been given, ended or not.
    requests: AtomicUsize,
    /// The number of the first request that a GOAWAY turned away, or `usize::MAX`.
    first_turned_away: AtomicUsize,
    pub(super) learned: Arc<LearnedLimits>,
    pub(super) cancellations: Mutex<Cancellations<ResponseFuture>>,
    /// Set before the connection is closed for not answering a ping.
    pub(super) is_dead: AtomicBool,
    listener: std::sync::Weak<dyn Listener>,
}

impl Connection {
    pub(super) fn new(
        sender: SendRequest<Bytes>,
        (scheme, authority): (Scheme, Authority),
        round_trip: Duration,
        traffic: Arc<Traffic>,
        learned: Arc<LearnedLimits>,
        listener: std::sync::Weak<dyn Listener>,
    ) -> Arc<Self> {
        Arc::new(Self {
            server_limit: sender.current_max_send_streams().into(),
            sender: Mutex::new(Some(sender)),
            wake_driver: Notify::new(),
            scheme,
            authority,
            round_trip,
            traffic,
            streams: AtomicUsize::new(0),
            requests: AtomicUsize::new(0),
            first_turned_away: AtomicUsize::new(usize::MAX),
            learned,
            cancellations: Mutex::new(Cancellations::new()),
            is_dead: AtomicBool::new(false),
            listener,
        })
    }

    /// `None` once it is retired, or the server has sent GOAWAY, or it has closed.
    pub(super) fn sender(&self) -> Option<SendRequest<Bytes>> {
        let mut sender = self.sender.lock().clone()?;
        // A clone has no stream waiting to open, so this is never pending.
        let ready = sender.poll_ready(&mut Context::from_waker(Waker::noop()));
        matches!(ready, std::task::Poll::Ready(Ok(()))).then_some(sender)
    }

    /// The handle of a connection that has just been opened, whatever has become of it since.
    pub(super) fn first_sender(&self) -> Option<SendRequest<Bytes>> {
        self.sender.lock().clone()
    }

    pub(super) fn retire(&self) {
        self.sender.lock().take();
        self.wake_driver.notify_one();
    }

    pub(super) fn is_retired(&self) -> bool {
        self.sender.lock().is_none()
    }

    pub(super) fn limit(&self) -> usize {
        self.server_limit.load(Relaxed).min(MAX_STREAMS)
    }

    pub(super) fn has_settings(&self) -> bool {
        self.server_limit.load(Relaxed) != NO_SETTINGS_YET
    }

    pub(super) fn set_server_limit(&self, limit: usize) {
        if self.server_limit.swap(limit, Relaxed) != limit {
            self.tell_pool();
        }
    }

    pub(super) fn streams(&self) -> usize {
        self.streams.load(SeqCst)
    }

    /// How many more requests the server is expected to take on it.
    pub(super) fn requests_left(&self) -> usize {
        self.learned.requests().saturating_sub(self.requests.load(Relaxed))
    }

    pub(super) fn note_request(&self) {
        self.requests.fetch_add(1, Relaxed);
    }

    pub(super) fn note_response(&self, id: StreamId) {
        self.traffic.liveness.lock().note_response();
        // A server at its limit would have sent GOAWAY by now.
        if request_number(id) >= self.learned.requests() && self.sender().is_some() {
            self.learned.forget_request_limit();
        }
        let confirmed = self.cancellations.lock().note_response(id.into());
        self.reset(confirmed);
    }

    pub(super) fn note_turned_away(&self, id: StreamId) {
        self.first_turned_away.fetch_min(request_number(id), Relaxed);
    }

    pub(super) fn begin_stream(&self) {
        self.streams.fetch_add(1, SeqCst);
    }

    pub(super) fn end_streams(&self, count: usize) {
        if count > 0 {
            self.streams.fetch_sub(count, SeqCst);
            self.tell_pool();
        }
    }

    /// Resets streams whose cancellation was held back.
    pub(super) fn reset(&self, streams: Vec<ResponseFuture>) {
        let count = streams.len();
        drop(streams);
        self.end_streams(count);
    }

    /// Casts doubt on those of its pool's connections that have read nothing `since`.
    pub(super) fn doubt_unproven(&self, since: Instant) {
        self.listener.upgrade().into_iter().for_each(|pool| pool.doubt_unproven(since));
    }

    pub(super) fn tell_pool(&self) {
        self.listener.upgrade().into_iter().for_each(Listener::room_changed);
    }
}

/// `h2` does not tell a GOAWAY's last id. It is known once every stream has reported its end.
impl Drop for Connection {
    fn drop(&mut self) {
        let first = *self.first_turned_away.get_mut();
        if (2..usize::MAX).contains(&first) {
            self.learned.note_goaway_after(first - 1);
        }
    }
}

/// Counts from 1. A client's streams have the odd ids.
fn request_number(id: StreamId) -> usize {
    u32::from(id).div_ceil(2) as usize
}
