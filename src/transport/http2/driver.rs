//! The task that does an HTTP/2 connection's I/O.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use h2::{Ping, PingPong};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::connection::Connection;
use super::watched_io::WatchedIo;

const TICK: Duration = Duration::from_millis(500);
/// Twenty seconds, as in gRPC. They are counted in ticks, so a pause of this process is left out.
const TICKS_FOR_A_PONG: u32 = 40;
/// How long a connection with no stream left may take to say goodbye.
const TICKS_TO_CLOSE: u32 = 2;

/// Dropping it closes the connection, and fails the streams that are still open.
pub(super) struct Driver {
    pub(super) wire: h2::client::Connection<WatchedIo>,
    pub(super) connection: Arc<Connection>,
    /// Is told when the server's SETTINGS are in, or why they never came.
    pub(super) on_settings: Option<oneshot::Sender<Result<(), String>>>,
}

impl Driver {
    pub(super) async fn run(mut self) {
        let connection = Arc::clone(&self.connection);
        let mut watchdog = Watchdog { pings: self.wire.ping_pong(), ping: None, ticks_unused: 0 };
        let mut tick = pin!(sleep(TICK));
        loop {
            let drive = poll_fn(|context| {
                let polled = Pin::new(&mut self.wire).poll(context);
                connection.set_server_limit(self.wire.max_concurrent_send_streams());
                if connection.has_settings() {
                    self.on_settings.take().map(|it| it.send(Ok(())));
                } else if let Poll::Ready(Err(error)) = &polled {
                    self.on_settings.take().map(|it| it.send(Err(error.to_string())));
                }
                reset_answered(&connection);
                polled
            });
            tokio::select! {
                biased;
                ended = drive => {
                    if ended.is_err_and(|it| it.to_string().contains("too_many_pings")) {
                        connection.learned.ping_complaints.fetch_add(1, Relaxed);
                    }
                    return;
                }
                // `h2` notices that its last handle is gone only when it is polled. And it has just
                // written the new requests, so the server sees their streams before the ping.
                () = connection.wake_driver.notified() => watchdog.ping_if_due(&connection),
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
        self.ticks_unused += u32::from(connection.streams() == 0 && connection.is_retired());
        self.ping.iter_mut().for_each(|(_, ticks)| *ticks += 1);
        self.ping_if_due(connection);
        if self.ping.is_some_and(|(_, ticks)| ticks >= TICKS_FOR_A_PONG) {
            connection.is_dead.store(true, SeqCst);
            return false;
        }
        self.ticks_unused < TICKS_TO_CLOSE
    }

    fn ping_if_due(&mut self, connection: &Connection) {
        let reads = connection.traffic.counts().reads;
        self.ping.take_if(|(reads_before, _)| reads != *reads_before);
        if let Some(pings) = &mut self.pings
            && self.ping.is_none()
            && connection.streams() > 0
            && connection.traffic.liveness.lock().start_ping(Instant::now())
        {
            // The last pong must be collected first. If it is still due, it serves for this ping.
            drop(pings.poll_pong(&mut Context::from_waker(Waker::noop())));
            pings.send_ping(Ping::opaque()).ok();
            self.ping = Some((reads, 0));
        }
    }
}
