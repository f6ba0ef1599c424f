//! A stream that records its traffic, which `h2` does not tell.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use super::liveness::Liveness;
use crate::environment::Io;
use crate::transport::liveness::is_quiet_now;
use crate::transport::socket::SharedStream;

pub(super) struct Traffic {
    pub(super) liveness: Mutex<Liveness>,
    reads: AtomicU64,
    writes: AtomicU64,
    /// `None` if the network is simulated.
    socket: Option<Weak<SharedStream>>,
}

/// The reads that brought something, and the writes that were begun.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) reads: u64,
    pub(super) writes: u64,
}

impl Traffic {
    pub(super) fn new(liveness: Liveness, socket: Option<Weak<SharedStream>>) -> Arc<Self> {
        Arc::new(Self { liveness: Mutex::new(liveness), reads: 0.into(), writes: 0.into(), socket })
    }

    /// Whether the kernel has bytes, or a close, that `h2` has yet to read.
    pub(super) fn has_unread(&self) -> bool {
        self.socket.as_ref().is_some_and(|socket| !is_quiet_now(socket))
    }

    pub(super) fn counts(&self) -> Counts {
        Counts { reads: self.reads.load(SeqCst), writes: self.writes.load(SeqCst) }
    }
}

pub(super) struct WatchedIo {
    pub(super) inner: Box<dyn Io>,
    pub(super) traffic: Arc<Traffic>,
}

impl AsyncRead for WatchedIo {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filled = buffer.filled().len();
        ready!(Pin::new(&mut self.inner).poll_read(context, buffer))?;
        if buffer.filled().len() > filled {
            self.traffic.reads.fetch_add(1, SeqCst);
            self.traffic.liveness.lock().note_read(Instant::now());
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WatchedIo {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.traffic.writes.fetch_add(1, SeqCst);
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.traffic.writes.fetch_add(1, SeqCst);
        Pin::new(&mut self.inner).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
