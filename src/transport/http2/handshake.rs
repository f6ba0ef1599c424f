//! Opening an HTTP/2 connection.

use std::fmt::Display;
use std::io;
use std::mem::DropGuard;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::uri::Authority;
use tokio::sync::oneshot;

use super::connection::{CONNECTION_WINDOW, Connection, Listener, NO_SETTINGS_YET, STREAM_WINDOW};
use super::driver::Driver;
use super::learned_limits::LearnedLimits;
use super::liveness::Liveness;
use super::watched_io::{Traffic, WatchedIo};
use crate::pause;
use crate::transport::connector::{Dialer, Link};

const MAX_HEADER_BYTES: u32 = 1 << 20;

/// Connects, and returns once the server's SETTINGS are in. `before_settings` gets the connection
/// a round trip earlier. The streams that it opens go on even if the SETTINGS are too late.
///
/// `None` if the server chose HTTP/1.1 by ALPN.
pub(super) async fn open(
    dialer: &Dialer,
    limit: Duration,
    ping_interval: Duration,
    learned: Arc<LearnedLimits>,
    listener: Weak<dyn Listener>,
    before_settings: impl FnOnce(&Arc<Connection>),
) -> io::Result<Option<Arc<Connection>>> {
    let Link { io, socket, round_trip, is_http2, expires_at } = dialer.connect(limit, true).await?;
    if !is_http2 {
        return Ok(None);
    }
    let timed_out =
        |_| io::Error::new(io::ErrorKind::TimedOut, format!("no HTTP/2 settings within {limit:?}"));
    let authority = Authority::try_from(dialer.host().as_bytes()).map_err(io::Error::other)?;
    let ping_complaints = learned.ping_complaints.load(Relaxed);
    let liveness = Liveness::new(round_trip, ping_interval, ping_complaints);
    let traffic = Traffic::new(liveness, socket.map(|socket| socket.downgrade()));
    let preface = h2::client::Builder::new()
        .initial_max_send_streams(NO_SETTINGS_YET)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(MAX_HEADER_BYTES)
        .enable_push(false)
        // Frames that cross a cancellation count as errors, and would in time close the connection.
        .max_local_error_reset_streams(None)
        .handshake(WatchedIo { inner: io, traffic: Arc::clone(&traffic) });
    let (sender, wire) =
        pause::timeout_at(expires_at, limit, preface).await.map_err(timed_out)?.map_err(failed)?;

    let origin = (dialer.scheme(), authority);
    let connection = Connection::new(sender, origin, round_trip, traffic, learned, listener);
    let (on_settings, settings) = oneshot::channel();
    // If the handshake fails or is given up, the driver must end.
    let unfinished = DropGuard::new(Arc::clone(&connection), |it| it.retire());
    before_settings(&connection);
    tokio::spawn(Driver { wire, connection, on_settings: Some(on_settings) }.run());
    let settings = pause::timeout_at(expires_at, limit, settings).await.map_err(timed_out)?;
    settings.map_err(|_| failed("the server closed"))?.map_err(failed)?;
    Ok(Some(DropGuard::dismiss(unfinished)))
}

pub(super) fn failed(problem: impl Display) -> io::Error {
    io::Error::other(format!("the HTTP/2 handshake failed: {problem}"))
}
