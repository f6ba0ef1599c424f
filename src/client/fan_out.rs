//! A batch of keyed requests under one deadline.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Response;
use tokio::time::Instant;

use super::call::Call;
use crate::error::Error;

/// A batch that is sent when this is awaited. Made by [`Client::fan_out`](crate::Client::fan_out).
///
/// Each request gets its own result, with the body read, in the order given. Those that have no
/// response by the deadline get a timeout.
#[derive(Debug)]
#[must_use = "a batch is sent only when it is awaited"]
pub struct FanOut {
    calls: Vec<Call>,
    concurrency: usize,
    deadline: Duration,
}

impl FanOut {
    pub(super) fn new(calls: Vec<Call>, deadline: Duration) -> Self {
        Self { calls, concurrency: 32, deadline }
    }

    /// The most requests of this batch under way at once; 32 by default. With zero, every
    /// request fails with [`ErrorKind::Config`](crate::ErrorKind::Config).
    pub fn concurrency(mut self, requests: usize) -> Self {
        self.concurrency = requests;
        self
    }

    /// The time allowed for the whole batch. The default is the client's deadline.
    pub fn deadline(mut self, limit: Duration) -> Self {
        self.deadline = limit;
        self
    }

    async fn run(self) -> Vec<Result<Response<Bytes>, Error>> {
        let Self { calls, concurrency, deadline } = self;
        if concurrency == 0 {
            return calls
                .iter()
                .map(|_| Err(Error::config("concurrency", "it must be at least 1")))
                .collect();
        }
        let started = Instant::now();
        let send = move |(position, call): (usize, Call)| async move {
            let left = deadline.saturating_sub(started.elapsed());
            let limit = call.job.options.deadline.map_or(left, |own| own.min(left));
            (position, call.deadline(limit).buffered().await)
        };
        // Unordered, so that one slow request does not hold up the start of others.
        let mut results: Vec<_> = stream::iter(calls.into_iter().enumerate())
            .map(send)
            .buffer_unordered(concurrency)
            .collect()
            .await;
        results.sort_unstable_by_key(|(position, _)| *position);
        results.into_iter().map(|(_, result)| result).collect()
    }
}

impl IntoFuture for FanOut {
    type Output = Vec<Result<Response<Bytes>, Error>>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
