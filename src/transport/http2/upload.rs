//! Sending a streamed request body, no faster than the server takes it.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::Body;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::slot::Slot;
use crate::error::BoxError;
use crate::transport::request_body::RequestBody;

/// A task of its own, since a caller may go on sending without reading the response. Dropping
/// this ends it.
pub(super) struct Upload {
    task: Option<AbortHandle>,
    body_error: Arc<Mutex<Option<BoxError>>>,
}

impl Upload {
    pub(super) fn start(mut stream: SendStream<Bytes>, body: RequestBody, slot: Arc<Slot>) -> Self {
        let body_error = Arc::new(Mutex::new(None));
        let shared = Arc::clone(&body_error);
        let task = tokio::spawn(async move {
            if let Err(error) = send(&mut stream, body).await {
                *shared.lock() = Some(error);
                stream.send_reset(Reason::CANCEL);
            }
            drop((stream, slot));
        });
        Self { task: Some(task.abort_handle()), body_error }
    }

    /// Why the stream was reset, if that was for the body's sake.
    pub(super) fn take_body_error(&self) -> Option<BoxError> {
        self.body_error.lock().take()
    }

    /// Lets it run until the body ends or the server resets the stream.
    pub(super) fn detach(mut self) {
        self.task = None;
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
    }
}

/// Fails only if the body does. The stream's own errors reach the caller through the response.
async fn send(stream: &mut SendStream<Bytes>, mut body: RequestBody) -> Result<(), BoxError> {
    loop {
        let frame = tokio::select! {
            biased;
            _ = poll_fn(|context| stream.poll_reset(context)) => return Ok(()),
            frame = body.frame() => frame.transpose()?,
        };
        let Some(frame) = frame else {
            stream.send_data(Bytes::new(), true).ok();
            return Ok(());
        };
        match frame.into_data() {
            Ok(data) => {
                let is_last = body.is_end_stream();
                if send_data(stream, data, is_last).await.is_none() || is_last {
                    return Ok(());
                }
            }
            Err(frame) => {
                return match stream.send_trailers(frame.into_trailers().unwrap_or_default()) {
                    Err(error) if error.reason().is_none() && !error.is_io() => {
                        Err(format!("cannot send the request's trailers: {error}").into())
                    }
                    _ => Ok(()),
                };
            }
        }
        // A body that is always ready must not keep the connection's task from running.
        tokio::task::coop::consume_budget().await;
    }
}

/// Capacity is asked for only when there is data, so a quiet stream holds none of the connection's.
async fn send_data(stream: &mut SendStream<Bytes>, mut data: Bytes, is_last: bool) -> Option<()> {
    loop {
        stream.reserve_capacity(data.len());
        while stream.capacity() == 0 && !data.is_empty() {
            poll_fn(|context| stream.poll_capacity(context)).await?.ok()?;
        }
        let piece = data.split_to(stream.capacity().min(data.len()));
        stream.send_data(piece, is_last && data.is_empty()).ok()?;
        if data.is_empty() {
            return Some(());
        }
    }
}
