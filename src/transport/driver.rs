//! hyper's half of a connection, which does the I/O when it is polled.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http_body_util::Full;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use crate::environment::Io;

type Task = http1::Connection<TokioIo<Box<dyn Io>>, Full<Bytes>>;

/// A connection passes from task to task, so it has a waker of its own that relays to its
/// present user. While it is idle, a wake-up is only noted.
pub(super) struct Driver {
    /// `None` once the connection has ended.
    io: Option<Box<Task>>,
    relay: Arc<Relay>,
    waker: Waker,
}

struct Relay {
    user: AtomicWaker,
    was_woken: AtomicBool,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.was_woken.store(true, Ordering::Release);
        self.user.wake();
    }
}

impl Driver {
    pub(super) fn new(io: Task) -> Self {
        let relay = Arc::new(Relay { user: AtomicWaker::new(), was_woken: AtomicBool::new(true) });
        Self { io: Some(Box::new(io)), waker: Arc::clone(&relay).into(), relay }
    }

    pub(super) fn is_open(&self) -> bool {
        self.io.is_some()
    }

    /// Wakes whoever waits on the connection.
    pub(super) fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Does what I/O can be done now.
    pub(super) fn turn(&mut self) {
        self.relay.was_woken.swap(false, Ordering::AcqRel);
        let context = &mut Context::from_waker(&self.waker);
        // An error also reaches the request or the body.
        if self.io.as_mut().is_some_and(|io| Pin::new(&mut **io).poll(context).is_ready()) {
            self.close();
        }
    }

    /// hyper hands back a request that it has not taken yet.
    pub(super) fn close(&mut self) {
        self.io = None;
    }

    /// Wakes the calling task when another turn is due.
    pub(super) fn wake_for_next_turn(&self, context: &Context<'_>) {
        self.relay.user.register(context.waker());
        if self.relay.was_woken.load(Ordering::Acquire) {
            context.waker().wake_by_ref();
        }
    }
}
