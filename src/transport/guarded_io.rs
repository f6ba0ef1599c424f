//! Two corrections to a stream, for what hyper would otherwise do with it.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// How much is read before the runtime gets a turn.
const BYTES_PER_TURN: usize = 64 << 10;

/// A write that fails because the server has closed is taken for done, so that a reply which the
/// server sent first is still read. If there is none, the read fails instead.
///
/// A server that never stops sending does not keep the runtime from its timers.
pub(super) struct GuardedIo<T> {
    inner: T,
    read_this_turn: usize,
}

impl<T> GuardedIo<T> {
    pub(super) fn new(inner: T) -> Self {
        Self { inner, read_this_turn: 0 }
    }
}

fn unless_closed<T>(result: io::Result<T>, done: impl FnOnce() -> T) -> io::Result<T> {
    result.or_else(|error| match error.kind() {
        ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::ConnectionAborted => {
            Ok(done())
        }
        _ => Err(error),
    })
}

impl<T: AsyncRead + Unpin> AsyncRead for GuardedIo<T> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read_before = std::mem::take(&mut self.read_this_turn);
        if read_before >= BYTES_PER_TURN {
            // This arranges a wake-up for after the runtime has looked at its timers.
            ready!(pin!(tokio::task::yield_now()).poll(context));
        }
        let filled = buffer.filled().len();
        ready!(Pin::new(&mut self.inner).poll_read(context, buffer))?;
        self.read_this_turn = read_before + buffer.filled().len() - filled;
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for GuardedIo<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.inner).poll_write(context, bytes);
        written.map(|result| unless_closed(result, || bytes.len()))
    }

    #[inline]
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.inner).poll_write_vectored(context, slices);
        written.map(|result| unless_closed(result, || slices.iter().map(|it| it.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context).map(|result| unless_closed(result, || ()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
