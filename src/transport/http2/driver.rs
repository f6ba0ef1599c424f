//! Opening an HTTP/2 connection, and the task that does its I/O.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use h2::{Ping, PingPong};
use http::uri::Authority;
use tokio::time::{Instant, sleep, timeout_at};

use super::connection::{CONNECTION_WINDOW, Connection, Listener, STREAM_WINDOW};
use super::liveness::Liveness;
use super::watched_io::{Traffic, WatchedIo};
use crate::transport::connector::{Dialer, Link};

/// Stands for the limit on streams until the server's SETTINGS replace it.
const NO_SETTINGS_YET: usize = usize::MAX - 1;
const MAX_HEADER_BYTES: u32 = 1 << 20;
const TICK: Duration = Duration::from_millis(500);
/// Twenty seconds, as in gRPC. They are counted in ticks, so a pause of this process is left out.
const TICKS_FOR_A_PONG: u32 = 40;
/// How long a connection with no stream left may take to say goodbye.
const TICKS_TO_CLOSE: u32 = 2;

type Wire = h2::client::Connection<WatchedIo>;

/// Connects, and returns once the server's SETTINGS are in. So its limit on streams is never
/// overrun, and nothing is sent to a frozen server whose kernel still accepts connections.
///
/// `None` if the server chose HTTP/1.1 by ALPN.
pub(super) async fn open(
    dialer: &Dialer,
    limit: Duration,
    ping_complaints: u32,
    listener: Weak<dyn Listener>,
) -> io::Result<Option<Arc<Connection>>> {
    let Link { io, round_trip, is_http2, expires_at, .. } = dialer.connect(limit, true).await?;
    if !is_http2 {
        return Ok(None);
    }
    let traffic = Traffic::new(Liveness::new(Instant::now(), round_trip, ping_complaints));
    let io = WatchedIo { inner: io, traffic: Arc::clone(&traffic) };
    let (sender, wire) = timeout_at(expires_at, shake_hands(io)).await.map_err(|_| {
        io::Error::new(io::ErrorKind::TimedOut, format!("no HTTP/2 settings within {limit:?}"))
    })??;
    let authority = Authority::try_from(dialer.host().as_bytes()).map_err(io::Error::other)?;
    let origin = (dialer.scheme(), authority);
    let connection = Connection::new(sender, origin, round_trip, traffic, listener);
    if let Some(wire) = wire {
        tokio::spawn(Driver { wire, connection: Arc::clone(&connection) }.run());
    }
    Ok(Some(connection))
}

/// There is no wire left if the server sent GOAWAY along with its SETTINGS.
async fn shake_hands(
    io: WatchedIo,
) -> io::Result<(h2::client::SendRequest<bytes::Bytes>, Option<Wire>)> {
    let failed = |problem: &dyn std::fmt::Display| {
        io::Error::other(format!("the HTTP/2 handshake failed: {problem}"))
    };
    let handshake = h2::client::Builder::new()
        .initial_max_send_streams(NO_SETTINGS_YET)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(MAX_HEADER_BYTES)
        .enable_push(false)
        // Frames that cross a cancellation count as errors, and would in time close the connection.
        .max_local_error_reset_streams(None)
        .handshake(io);
    let (sender, mut wire) = handshake.await.map_err(|error| failed(&error))?;
    let is_open = poll_fn(|context| {
        let polled = Pin::new(&mut wire).poll(context);
        match (polled, wire.max_concurrent_send_streams() != NO_SETTINGS_YET) {
            (polled, true) => Poll::Ready(Ok(polled.is_pending())),
            (Poll::Pending, false) => Poll::Pending,
            (Poll::Ready(Ok(())), false) => Poll::Ready(Err(failed(&"the server closed"))),
            (Poll::Ready(Err(error)), false) => Poll::Ready(Err(failed(&error))),
        }
    });
    Ok((sender, is_open.await?.then_some(wire)))
}

/// Dropping it closes the connection, and fails the streams that are still open.
struct Driver {
    wire: Wire,
    connection: Arc<Connection>,
}

impl Driver {
    async fn run(mut self) {
        let connection = Arc::clone(&self.connection);
        let mut watchdog = Watchdog { pings: self.wire.ping_pong(), ping: None, ticks_unused: 0 };
        let mut tick = pin!(sleep(TICK));
        loop {
            let drive = poll_fn(|context| {
                let polled = Pin::new(&mut self.wire).poll(context);
                connection.set_server_limit(self.wire.max_concurrent_send_streams());
                reset_answered(&connection);
                polled
            });
            tokio::select! {
                biased;
                ended = drive => {
                    let is_complaint = ended.is_err_and(|it| it.to_string().contains("too_many_pings"));
                    if let Some(pool) = connection.listener.upgrade().filter(|_| is_complaint) {
                        pool.note_too_many_pings();
                    }
                    return;
                }
                // `h2` notices that its last handle is gone only when it is polled.
                () = connection.retired.notified() => {}
                () = &mut tick => {
                    tick.set(sleep(TICK));
                    let confirmed = connection.cancellations.lock().take_confirmed();
                    connection.reset(confirmed);
                    if !watchdog.keeps_open(&connection) {
                        return;
                    }
                }
            }
        }
    }
}

/// Nobody else polls a cancelled stream, yet its answer confirms those before it.
fn reset_answered(connection: &Connection) {
    let mut cancellations = connection.cancellations.lock();
    let context = &mut Context::from_waker(Waker::noop());
    let mut answered = None;
    // Streams are mostly answered in order, so the search ends at the first that is not.
    for (id, response) in cancellations.held() {
        if Pin::new(response).poll(context).is_pending() {
            break;
        }
        answered = Some(id);
    }
    let confirmed = answered.map(|id| cancellations.note_response(id));
    drop(cancellations);
    confirmed.into_iter().for_each(|streams| connection.reset(streams));
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.connection.retire();
        let held = self.connection.cancellations.lock().take_all();
        self.connection.reset(held);
        self.connection.tell_pool();
    }
}

struct Watchdog {
    pings: Option<PingPong>,
    /// For an unanswered ping: the count of reads when it was sent, and the ticks since.
    ping: Option<(u64, u32)>,
    ticks_unused: u32,
}

impl Watchdog {
    fn keeps_open(&mut self, connection: &Connection) -> bool {
        let (reads, is_used) = (connection.traffic.counts().reads, connection.streams() > 0);
        self.ticks_unused += u32::from(!is_used && connection.is_retired());
        self.ping.take_if(|(reads_before, _)| reads != *reads_before);
        if let Some((_, ticks)) = &mut self.ping {
            *ticks += 1;
            if *ticks >= TICKS_FOR_A_PONG {
                connection.is_dead.store(true, SeqCst);
                return false;
            }
        } else if let Some(pings) = &mut self.pings
            && is_used
            && connection.traffic.liveness.lock().start_ping(Instant::now())
        {
            // The last pong must be collected first. If it is still due, it serves for this ping.
            drop(pings.poll_pong(&mut Context::from_waker(Waker::noop())));
            pings.send_ping(Ping::opaque()).ok();
            self.ping = Some((reads, 0));
        }
        self.ticks_unused < TICKS_TO_CLOSE
    }
}
