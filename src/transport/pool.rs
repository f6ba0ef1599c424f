//! One node's connections: reuse, a cap with bounded waiting, expiry and draining.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

use super::connection::Connection;
use super::connector::Dialer;

pub(crate) struct Pool {
    dialer: Dialer,
    /// The most recently used is last, so that surplus connections age out. `None` once closed.
    idle: Mutex<Option<Vec<Idle>>>,
    /// One permit per connection in use. A new one is opened only when none is idle, so this
    /// bounds them all.
    slots: Semaphore,
    capacity: usize,
    stranded: Notify,
}

struct Idle {
    connection: Connection,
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

    /// An idle connection, if there is one. See [`Connection::is_ready`] for `ask_kernel`.
    pub(crate) fn reuse(self: &Arc<Self>, ask_kernel: bool) -> Option<Checkout> {
        self.slots.try_acquire().ok()?.forget();
        let slot = Slot(Arc::clone(self));
        Some(Checkout { connection: self.take_idle(ask_kernel)?, slot, is_reused: true })
    }

    /// Waits up to `limit` for a free slot, and as long again for a new connection.
    pub(crate) async fn checkout(
        self: &Arc<Self>,
        ask_kernel: bool,
        limit: Duration,
    ) -> Result<Checkout, CheckoutError> {
        let permit = timeout(limit, self.slots.acquire()).await.ok().and_then(Result::ok);
        permit.ok_or(CheckoutError::Busy)?.forget();
        let slot = Slot(Arc::clone(self));
        if let Some(connection) = self.take_idle(ask_kernel) {
            return Ok(Checkout { connection, slot, is_reused: true });
        }
        let connection = self.dialer.connect(limit).await.map_err(CheckoutError::Connect)?;
        Ok(Checkout { connection, slot, is_reused: false })
    }

    fn take_idle(&self, ask_kernel: bool) -> Option<Connection> {
        loop {
            let mut connection = self.idle.lock().as_mut()?.pop()?.connection;
            if connection.is_ready(ask_kernel) {
                return Some(connection);
            }
        }
    }

    /// Closes the connections that the server has closed, or that sat out `max_sweeps` sweeps.
    pub(crate) fn sweep(&self, max_sweeps: u32) {
        if let Some(idle) = self.idle.lock().as_mut() {
            idle.retain_mut(|idle| {
                idle.sweeps += 1;
                idle.sweeps <= max_sweeps && idle.connection.is_ready(false)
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
    pub(crate) connection: Connection,
    pub(crate) is_reused: bool,
    slot: Slot,
}

impl Checkout {
    /// Gives the connection back, once its response has been read to the end.
    pub(crate) fn recycle(self) {
        if let Some(idle) = self.slot.0.idle.lock().as_mut() {
            idle.push(Idle { connection: self.connection, sweeps: 0 });
        }
    }
}
