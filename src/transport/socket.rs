//! A TCP stream that hyper reads and writes, while the connection keeps a way to examine it.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{Shutdown, shutdown, sockopt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

/// Up to this size, joining the pieces of a write costs less than the kernel takes to gather them.
const SMALL_WRITE: usize = 1024;

/// Well within the few minutes after which NATs and firewalls forget a silent connection.
const KEEP_ALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);
const KEEP_ALIVE_PROBES: u32 = 4;

pub(super) struct Socket {
    /// Not shared: only then does Tokio spare the read that would find nothing more.
    reader: OwnedReadHalf,
    writer: Arc<SharedSocket>,
}

pub(super) struct SharedSocket(OwnedWriteHalf);

impl SharedSocket {
    pub(super) fn stream(&self) -> &TcpStream {
        self.0.as_ref()
    }
}

impl Socket {
    pub(super) fn new(stream: TcpStream) -> Self {
        // A system that lacks one of these options still carries requests.
        keep_alive(&stream).ok();
        let (reader, writer) = stream.into_split();
        Self { reader, writer: Arc::new(SharedSocket(writer)) }
    }

    pub(super) fn share(&self) -> Arc<SharedSocket> {
        Arc::clone(&self.writer)
    }

    fn write_when_ready(
        &self,
        context: &mut Context<'_>,
        write: impl Fn(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let stream = self.writer.stream();
        loop {
            match write(stream) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    ready!(stream.poll_write_ready(context))?;
                }
                written => return Poll::Ready(written),
            }
        }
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
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write_when_ready(context, |stream| stream.try_write(bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if slices.iter().map(|slice| slice.len()).sum::<usize>() > SMALL_WRITE {
            return self.write_when_ready(context, |stream| stream.try_write_vectored(slices));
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

    fn poll_shutdown(self: Pin<&mut Self>, _context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(shutdown(self.writer.stream(), Shutdown::Write)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_kernel_keeps_an_idle_connection_alive() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let socket = Socket::new(stream).share();
        assert!(sockopt::socket_keepalive(socket.stream()).unwrap());
        assert_eq!(sockopt::tcp_keepidle(socket.stream()).unwrap().as_secs(), 30);
    }
}
