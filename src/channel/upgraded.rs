//! A connection that has switched protocols.

use std::fmt;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::body::ChannelBody;
use crate::call::StreamingBody;
use crate::error::{Error, ErrorKind};
use crate::transport::AnyExchange;

/// The connection behind a `101 Switching Protocols`, as for a WebSocket.
///
/// It has left its pool and has no deadline. It counts as load on its node until it is dropped.
pub struct Upgraded {
    io: TokioIo<hyper::upgrade::Upgraded>,
    _load: Option<Box<StreamingBody<AnyExchange>>>,
}

impl Upgraded {
    /// Takes the connection out of the response to a request with an `Upgrade` header.
    ///
    /// # Errors
    ///
    /// If the server did not switch protocols, or the connection broke.
    pub async fn from_response(mut response: Response<ChannelBody>) -> Result<Self, Error> {
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            let message = format!("the server answered {} to an upgrade", response.status());
            return Err(Error::new(ErrorKind::InvalidResponse, message).after_running());
        }
        let io = hyper::upgrade::on(&mut response).await.map_err(|error| {
            let failed = Error::new(ErrorKind::Interrupted, format!("the upgrade failed: {error}"));
            failed.after_running().with_source(error)
        })?;
        Ok(Self { io: TokioIo::new(io), _load: response.into_body().upgrade })
    }
}

impl AsyncRead for Upgraded {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(context, buffer)
    }
}

impl AsyncWrite for Upgraded {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}

impl fmt::Debug for Upgraded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upgraded").finish_non_exhaustive()
    }
}
