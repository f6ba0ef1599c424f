//! One node's connections: reuse, a cap with bounded waiting, and expiry.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};
use http_body_util::Full;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::connection::Connection;
use crate::call::{Exchange, TransportError};
use crate::transport::connector::Dialer;

/// How many pieces of an unwanted body are read, if they are there already, to save its connection.
const PIECES_DRAINED: usize = 8;

/// A connection, and for how many sweeps it has been idle.
type Idle = (Box<Connection>, u32);

pub(super) struct Pool {
    pub(super) dialer: Dialer,
    /// The latest is last, so that surplus connections age out. `None` once closed.
    idle: Mutex<Option<Vec<Idle>>>,
    /// One permit per connection in use. A new one is opened only when none is idle, so this
    /// bounds them all.
    slots: Semaphore,
    capacity: usize,
}

impl Pool {
    pub(super) fn new(dialer: Dialer, capacity: usize) -> Arc<Self> {
        let idle = Mutex::new(Some(Vec::new()));
        Arc::new(Self { dialer, idle, slots: Semaphore::new(capacity), capacity })
    }

    /// An idle connection, if there is one. It may have only just been closed.
    pub(super) fn reuse(self: &Arc<Self>) -> Option<PooledExchange> {
        self.slots.try_acquire().ok()?.forget();
        let slot = Slot(Arc::clone(self));
        Some(PooledExchange { connection: self.take_idle()?, slot })
    }

    /// Waits up to `limit` for a free slot, and as long again for a new connection.
    pub(super) async fn open(
        self: Arc<Self>,
        limit: Duration,
    ) -> Result<PooledExchange, TransportError> {
        let permit = timeout(limit, self.slots.acquire()).await.ok().and_then(Result::ok);
        permit.ok_or(TransportError::Busy)?.forget();
        let slot = Slot(Arc::clone(&self));
        let connection = match self.take_idle() {
            Some(idle) => idle,
            None => {
                Connection::open(&self.dialer, limit).await.map_err(TransportError::Connect)?.into()
            }
        };
        Ok(PooledExchange { connection, slot })
    }

    fn take_idle(&self) -> Option<Box<Connection>> {
        loop {
            let (mut connection, _) = self.idle.lock().as_mut()?.pop()?;
            if connection.is_ready() {
                return Some(connection);
            }
        }
    }

    /// Closes the connections that the server has closed, or that were idle for `max_sweeps`.
    pub(super) fn sweep(&self, max_sweeps: u32) {
        if let Some(idle) = self.idle.lock().as_mut() {
            idle.retain_mut(|(connection, sweeps)| {
                *sweeps += 1;
                *sweeps <= max_sweeps && connection.is_open()
            });
        }
    }

    /// Closes idle connections now, and the others as their requests end.
    pub(super) fn close(&self) {
        let idle = self.idle.lock().take();
        drop(idle);
    }

    pub(super) fn connections(&self) -> usize {
        self.idle.lock().as_ref().map_or(0, Vec::len) + self.capacity
            - self.slots.available_permits()
    }
}

struct Slot(Arc<Pool>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.slots.add_permits(1);
    }
}

/// A connection in use. Dropping it closes the connection.
pub(crate) struct PooledExchange {
    connection: Box<Connection>,
    slot: Slot,
}

impl Exchange for PooledExchange {
    type RequestBody = Full<Bytes>;

    #[inline]
    fn send(&mut self, request: Request<Full<Bytes>>, check_liveness: bool) {
        self.connection.send(request, check_liveness);
    }

    #[inline]
    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<Parts, TransportError>> {
        self.connection.poll_head(context)
    }

    fn time_out(self) {}

    fn round_trip(&self) -> Duration {
        Duration::ZERO
    }

    fn release(mut self) {
        for _ in 0..PIECES_DRAINED {
            if self.is_end_stream() {
                self.connection.is_reused = true;
                if let Some(idle) = self.slot.0.idle.lock().as_mut() {
                    idle.push((self.connection, 0));
                }
                return;
            }
            let piece = Pin::new(&mut self).poll_frame(&mut Context::from_waker(Waker::noop()));
            if matches!(piece, Poll::Pending | Poll::Ready(Some(Err(_)))) {
                return;
            }
        }
    }
}

impl Body for PooledExchange {
    type Data = Bytes;
    type Error = TransportError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, TransportError>>> {
        Pin::new(&mut *self.connection).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.connection.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.connection.size_hint()
    }
}
