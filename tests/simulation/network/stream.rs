//! The client's end of a connection.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Network;
use super::link::{Ending, WINDOW};

/// The most that one read returns, so that a large body comes in pieces.
const LARGEST_READ: usize = 4 << 10;

pub struct Stream {
    network: Network,
    link: usize,
}

impl Network {
    pub async fn connect(self, client: usize, node: usize) -> io::Result<Stream> {
        let link = self.lock().dial(client, node);
        let stream = Stream { network: self, link };
        poll_fn(|context| {
            let mut state = stream.network.lock();
            if state.trace.connections[link].opened.is_some() {
                return Poll::Ready(Ok(()));
            }
            if state.links[link].ending.is_some() {
                return Poll::Ready(Err(ErrorKind::ConnectionRefused));
            }
            state.links[link].writer = Some(context.waker().clone());
            Poll::Pending
        })
        .await?;
        Ok(stream)
    }

    /// Stands for a further HTTP/2 stream, which needs an open connection but no dial.
    pub fn open_stream(&self, client: usize, node: usize) -> Option<Stream> {
        let link = self.lock().open_beside(client, node)?;
        Some(Stream { network: self.clone(), link })
    }
}

impl Stream {
    /// Whether the client's host knows that the connection has ended.
    pub fn has_ended(&self) -> bool {
        self.network.lock().links[self.link].ending.is_some()
    }
}

impl AsyncRead for Stream {
    /// As on Linux, what arrived before a reset can still be read.
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let link = &mut self.network.lock().links[self.link];
        // A refusal that cuts an upload short has a race with the reset behind it. Take the bad
        // case, in which both arrive just after a read, so that a write meets the reset first.
        if link.upload.is_some() && link.ending == Some(Ending::Reset) {
            link.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let (bytes, _) = link.inbox.as_slices();
        if !bytes.is_empty() {
            let count = bytes.len().min(buffer.remaining()).min(LARGEST_READ);
            buffer.put_slice(&bytes[..count]);
            link.inbox.drain(..count);
            return Poll::Ready(Ok(()));
        }
        match link.ending {
            Some(Ending::Closed) => Poll::Ready(Ok(())),
            Some(Ending::Reset) => Poll::Ready(Err(ErrorKind::ConnectionReset.into())),
            None => {
                link.reader = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.network.lock();
        let link = &mut state.links[self.link];
        if link.ending == Some(Ending::Reset) {
            link.upload = None;
            link.reader.take().into_iter().for_each(Waker::wake);
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        let limit = match link.upload {
            None => WINDOW,
            Some(upload) if upload.may_continue => usize::MAX,
            Some(_) => {
                link.writer = Some(context.waker().clone());
                return Poll::Pending;
            }
        };
        let before = link.outbox.len();
        slices.iter().for_each(|slice| link.outbox.extend_from_slice(slice));
        link.outbox.truncate(limit);
        let written = link.outbox.len() - before;
        state.transmit(self.link);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// The node is not told, since it would finish abandoned work anyway.
impl Drop for Stream {
    fn drop(&mut self) {
        let mut state = self.network.lock();
        state.trace.connections[self.link].closed = Some(state.now);
        let link = &mut state.links[self.link];
        (link.reader, link.writer, link.outbox) = (None, None, Vec::new());
    }
}
