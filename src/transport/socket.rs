//! A TCP stream that hyper reads and writes, while the connection keeps a way to examine it,
//! and to move it to another runtime.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::{Handle, Id};

/// Up to this size, joining the pieces of a write costs less than the kernel takes to gather them.
const SMALL_WRITE: usize = 1024;

/// Well within the few minutes after which NATs and firewalls forget a silent connection.
const KEEP_ALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);
const KEEP_ALIVE_PROBES: u32 = 4;

/// `None` if it was lost while it moved to another runtime. Only a liveness check contends for it.
pub(super) type SharedStream = Mutex<Option<TcpStream>>;

/// hyper's handle on the stream.
pub(super) struct Socket(Arc<SharedStream>);

/// The connection's handle on the stream.
pub(super) struct SocketControl {
    stream: Arc<SharedStream>,
    /// The runtime that watches the stream, and wakes those who wait for it.
    runtime: Id,
}

impl Socket {
    /// `stream` must be of the caller's runtime.
    pub(super) fn new(stream: TcpStream) -> (Self, SocketControl) {
        // A system that lacks one of these options still carries requests.
        keep_alive(&stream).ok();
        let stream = Arc::new(Mutex::new(Some(stream)));
        (Self(Arc::clone(&stream)), SocketControl { stream, runtime: Handle::current().id() })
    }

    #[inline]
    fn poll<T>(
        &self,
        poll: impl FnOnce(Pin<&mut TcpStream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        poll(Pin::new(self.0.lock().as_mut().ok_or(io::ErrorKind::NotConnected)?))
    }
}

impl SocketControl {
    /// A handle that does not keep the stream open.
    #[inline]
    pub(super) fn downgrade(&self) -> Weak<SharedStream> {
        Arc::downgrade(&self.stream)
    }

    /// Has the caller's runtime watch the stream. Any other may be parked, or end, before the
    /// answer comes. Whoever was waiting for the stream must poll it again.
    #[inline]
    pub(super) fn move_to_current_runtime(&mut self) -> io::Result<()> {
        let runtime = Handle::current().id();
        if std::mem::replace(&mut self.runtime, runtime) != runtime {
            let mut stream = self.stream.lock();
            *stream = stream.take().map(|it| TcpStream::from_std(it.into_std()?)).transpose()?;
        }
        Ok(())
    }
}

fn keep_alive(stream: &TcpStream) -> rustix::io::Result<()> {
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, KEEP_ALIVE_IDLE)?;
    sockopt::set_tcp_keepintvl(stream, KEEP_ALIVE_INTERVAL)?;
    sockopt::set_tcp_keepcnt(stream, KEEP_ALIVE_PROBES)
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(|stream| stream.poll_read(context, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(|stream| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if slices.iter().map(|slice| slice.len()).sum::<usize>() > SMALL_WRITE {
            return self.poll(|stream| stream.poll_write_vectored(context, slices));
        }
        let mut joined = [0; SMALL_WRITE];
        let length = (&mut joined[..]).write_vectored(slices)?;
        self.poll_write(context, &joined[..length])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A TCP stream holds nothing back.
    fn poll_flush(self: Pin<&mut Self>, _context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(|stream| stream.poll_shutdown(context))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_kernel_keeps_an_idle_connection_alive() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let stream = Socket::new(stream).1.stream.lock().take().unwrap();
        assert!(sockopt::socket_keepalive(&stream).unwrap());
        assert_eq!(sockopt::tcp_keepidle(&stream).unwrap().as_secs(), 30);
    }
}
