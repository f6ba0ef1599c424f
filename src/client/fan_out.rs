//! A batch of keyed requests under one deadline.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use http::Response;
use tokio::time::Instant;

use super::call::Call;
use crate::endpoint::Endpoint;
use crate::error::Error;

/// A request is compared with at most this many earlier ones that have its key and URI.
const MAX_COMPARISONS: usize = 8;

type Answer = Result<Response<Bytes>, Error>;

/// A batch that is sent when this is awaited. Made by [`Client::fan_out`](crate::Client::fan_out).
///
/// Each request gets its own result, with the body read, in the order given. Those that have no
/// response by the deadline get a timeout. Reads with the same key that are alike in everything
/// else too are sent once, and share the result.
#[derive(Debug)]
#[must_use = "a batch is sent only when it is awaited"]
pub struct FanOut {
    entries: Vec<Entry>,
    concurrency: usize,
    deadline: Duration,
}

/// One request that is sent.
#[derive(Debug)]
struct Entry {
    call: Call,
    owner: Option<Endpoint>,
    /// Its place in the batch, and the places of the requests that repeat it.
    position: usize,
    repeats: Vec<usize>,
}

impl FanOut {
    /// Each call comes with the node that it should go to, if that is decided already.
    pub(super) fn new(
        calls: impl IntoIterator<Item = (Call, Option<Endpoint>)>,
        deadline: Duration,
    ) -> Self {
        let (mut entries, mut similar) = (Vec::<Entry>::new(), HashMap::<_, Vec<usize>>::new());
        for (position, (call, owner)) in calls.into_iter().enumerate() {
            let likeness = (call.job.options.key, call.job.request.head.uri.clone());
            let earlier = similar.entry(likeness).or_default();
            match earlier.iter().find(|&&entry| call.repeats(&entries[entry].call)) {
                Some(&entry) => entries[entry].repeats.push(position),
                None => {
                    earlier.extend((earlier.len() < MAX_COMPARISONS).then_some(entries.len()));
                    entries.push(Entry { call, owner, position, repeats: Vec::new() });
                }
            }
        }
        Self { entries, concurrency: 32, deadline }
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

    /// Yields each result as it arrives, with its request's position in the batch. The deadline
    /// runs from the first poll, and requests make progress only while the stream is polled.
    ///
    /// ```no_run
    /// # async fn example(batch: alternator_lb::FanOut) {
    /// let mut results = batch.stream();
    /// while let Some((position, result)) = results.next().await {
    ///     println!("request {position}: {:?}", result.map(|response| response.status()));
    /// }
    /// # }
    /// ```
    pub fn stream(self) -> FanOutStream {
        let Self { entries, concurrency, deadline } = self;
        let mut first_poll = None;
        let send = move |Entry { call, owner, position, repeats }| {
            let started = *first_poll.get_or_insert_with(Instant::now);
            async move {
                let left = deadline.saturating_sub(started.elapsed());
                let limit = call.job.options.deadline.map_or(left, |own| own.min(left));
                let answer = match concurrency {
                    0 => Err(Error::config("concurrency", "it must be at least 1")),
                    _ => call.deadline(limit).buffered_at(owner.as_ref()).await,
                };
                let answers = std::iter::repeat_n(answer, 1 + repeats.len());
                stream::iter([position].into_iter().chain(repeats).zip(answers))
            }
        };
        // Unordered, so that one slow request does not hold up the start of others.
        FanOutStream(
            stream::iter(entries).map(send).buffer_unordered(concurrency.max(1)).flatten().boxed(),
        )
    }
}

impl IntoFuture for FanOut {
    type Output = Vec<Result<Response<Bytes>, Error>>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async {
            let mut results: Vec<_> = self.stream().collect().await;
            results.sort_unstable_by_key(|(position, _)| *position);
            results.into_iter().map(|(_, result)| result).collect()
        })
    }
}

/// The owners in the order of their first keys, and the distinct keys of each. No group is empty.
pub(super) fn group_by_owner<K: AsRef<[u8]>>(
    keys: impl IntoIterator<Item = K>,
    owner_of: impl Fn(&[u8]) -> Option<Endpoint>,
) -> (Vec<Option<Endpoint>>, Vec<Vec<K>>) {
    let (mut seen, mut positions) = (HashSet::new(), HashMap::new());
    let mut groups: Vec<(_, Vec<K>)> = Vec::new();
    for key in keys.into_iter().filter(|key| seen.insert(key.as_ref().to_vec())) {
        let owner = owner_of(key.as_ref());
        let position = *positions.entry(owner.clone()).or_insert(groups.len());
        groups.extend((position == groups.len()).then(|| (owner, Vec::new())));
        groups[position].1.push(key);
    }
    groups.into_iter().unzip()
}

/// A batch's results as they arrive. Made by [`FanOut::stream`]. Dropping it cancels the rest.
#[must_use = "a batch is sent only while its stream is polled"]
pub struct FanOutStream(BoxStream<'static, (usize, Answer)>);

impl FanOutStream {
    /// The next result and its request's position, or `None` after the last. Safe to cancel.
    pub async fn next(&mut self) -> Option<(usize, Result<Response<Bytes>, Error>)> {
        self.0.next().await
    }
}

impl Stream for FanOutStream {
    type Item = (usize, Result<Response<Bytes>, Error>);

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for FanOutStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FanOutStream").finish_non_exhaustive()
    }
}
