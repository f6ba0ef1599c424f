//! One node's connections: reuse, a cap with bounded waiting, expiry and draining.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

use super::alarm::Alarm;
use super::connection::Connection;
use super::connector::Dialer;

pub(crate) struct Pool {
    dialer: Dialer,
    /// The most recently used is last, so that surplus connections age out. `None` once closed.
    #[expect(clippy::vec_box, reason = "a line moves several times in each request")]
    idle: Mutex<Option<Vec<Box<Line>>>>,
    /// One permit per connection in use. A new one is opened only when none is idle, so this
    /// bounds them all.
    slots: Semaphore,
    capacity: usize,
    stranded: Notify,
}

/// What passes from one request to the next.
pub(crate) struct Line {
    pub(crate) connection: Connection,
    pub(crate) alarm: Alarm,
    pub(crate) is_reused: bool,
    /// Counted in sweeps, which spares the request path a look at the clock.
    sweeps: u32,
}

#[derive(Debug)]
pub(crate) enum CheckoutError {
    /// Every connection stayed in use for as long as we would wait.
    Busy,
    Connect(io::Error),
}

impl Pool {
    pub(crate) fn new(dialer: Dialer, capacity: usize) -> Self {
        Self {
            dialer,
            idle: Mutex::new(Some(Vec::new())),
            slots: Semaphore::new(capacity),
            capacity,
            stranded: Notify::new(),
        }
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// An idle connection, if there is one. It may have only just been closed.
    pub(crate) fn reuse(self: &Arc<Self>) -> Option<Checkout> {
        self.slots.try_acquire().ok()?.forget();
        let slot = Slot(Arc::clone(self));
        Some(Checkout { line: self.take_idle()?, slot })
    }

    /// Waits up to `limit` for a free slot, and as long again for a new connection.
    pub(crate) async fn checkout(
        self: &Arc<Self>,
        limit: Duration,
    ) -> Result<Checkout, CheckoutError> {
        let permit = timeout(limit, self.slots.acquire()).await.ok().and_then(Result::ok);
        permit.ok_or(CheckoutError::Busy)?.forget();
        let slot = Slot(Arc::clone(self));
        if let Some(line) = self.take_idle() {
            return Ok(Checkout { line, slot });
        }
        let connection = self.dialer.connect(limit).await.map_err(CheckoutError::Connect)?;
        let line = Line { alarm: connection.alarm(), connection, is_reused: false, sweeps: 0 };
        Ok(Checkout { line: Box::new(line), slot })
    }

    fn take_idle(&self) -> Option<Box<Line>> {
        loop {
            let mut idle = self.idle.lock().as_mut()?.pop()?;
            if idle.connection.is_ready() {
                return Some(idle);
            }
        }
    }

    /// Closes the connections that the server has closed, or that sat out `max_sweeps` sweeps.
    pub(crate) fn sweep(&self, max_sweeps: u32) {
        if let Some(idle) = self.idle.lock().as_mut() {
            idle.retain_mut(|idle| {
                idle.sweeps += 1;
                idle.sweeps <= max_sweeps && idle.connection.catch_up()
            });
        }
    }

    /// Closes idle connections now, and the others as their requests end.
    pub(crate) fn close(&self) {
        let idle = self.idle.lock().take();
        drop(idle);
    }

    /// Closes idle connections, which lead nowhere if the node's packets vanish.
    pub(crate) fn discard_idle(&self) {
        let idle = self.idle.lock().as_mut().map(std::mem::take);
        drop(idle);
    }

    /// Tells the requests that wait on this node that it is hung.
    pub(crate) fn strand(&self) {
        self.stranded.notify_waiters();
    }

    /// Completes at the next [`Pool::strand`].
    pub(crate) async fn stranded(&self) {
        self.stranded.notified().await;
    }

    pub(crate) fn connections(&self) -> usize {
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
pub(crate) struct Checkout {
    pub(crate) line: Box<Line>,
    slot: Slot,
}

impl Checkout {
    /// Gives the connection back, once its response has been read to the end.
    pub(crate) fn recycle(mut self) {
        (self.line.is_reused, self.line.sweeps) = (true, 0);
        if let Some(idle) = self.slot.0.idle.lock().as_mut() {
            idle.push(self.line);
        }
    }
}
