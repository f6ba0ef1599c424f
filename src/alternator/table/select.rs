//! Queries and scans, which page by themselves.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, Stream, StreamExt};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::cursor::{Cursor, Position};
use super::decode::Item;
use super::parameters::{Parameters, invalid, opaque_debug, request_options};
use crate::alternator::wire::start_key;
use crate::error::Error;

const MAX_SEGMENTS: usize = 1000;
const PAGES_AT_ONCE: usize = 32;

/// A query or a scan. Await it for all of its items, or take them one by one from its
/// [`stream`](Self::stream).
#[must_use = "a request is sent only when it is awaited"]
pub struct Select<T> {
    operation: &'static str,
    parameters: Parameters,
    segments: usize,
    cursor: Option<Cursor>,
    item: PhantomData<fn() -> T>,
}

impl<T> Select<T> {
    pub(super) fn new(operation: &'static str, parameters: Parameters) -> Self {
        Self { operation, parameters, segments: 1, cursor: None, item: PhantomData }
    }

    request_options!(with values);

    /// Reads this index, and not the table itself.
    pub fn index(mut self, name: impl AsRef<str>) -> Self {
        self.parameters.set("IndexName", name.as_ref());
        self
    }

    /// Leaves out the items of which this does not hold, after the server has read them.
    pub fn filter(mut self, expression: &'static str) -> Self {
        self.parameters.set_expression("FilterExpression", expression);
        self
    }

    /// Reads only these attributes, such as `"#id, #name"`.
    pub fn projection(mut self, expression: &'static str) -> Self {
        self.parameters.set_expression("ProjectionExpression", expression);
        self
    }

    /// Sees every write that has been acknowledged.
    pub fn consistent(mut self) -> Self {
        self.parameters.set("ConsistentRead", true);
        self
    }

    /// Has a query start from its highest sort key.
    pub fn descending(mut self) -> Self {
        self.parameters.set("ScanIndexForward", false);
        self
    }

    /// The most items that the server reads for one page. By default a page is about 1 MB.
    pub fn page_size(mut self, items: u32) -> Self {
        self.parameters.set("Limit", items);
        self
    }

    /// Splits a scan into 1 to 1,000 segments, of which up to 32 are read at once. Each request
    /// is balanced like any other, so they spread over the nodes. Items come in no fixed order.
    pub fn segments(self, segments: usize) -> Self {
        Self { segments, ..self }
    }

    /// Goes on from a [cursor](Items::cursor) of the same query or scan.
    pub fn resume(self, cursor: Cursor) -> Self {
        Self { cursor: Some(cursor), ..self }
    }

    /// The items, each page being fetched when the one before it has been taken.
    pub fn stream(mut self) -> Items<T> {
        let most = if self.operation == "Scan" { MAX_SEGMENTS } else { 1 };
        let problem = if !(1..=most).contains(&self.segments) {
            Some("a scan has 1 to 1,000 segments, and a query has one")
        } else {
            self.cursor
                .take_if(|it| it.0.len() != self.segments)
                .map(|_| "the cursor is for another number of segments")
        };
        if let Some(problem) = problem {
            self.parameters.refuse(invalid(self.operation, problem));
            (self.segments, self.cursor) = (1, None);
        }
        let positions = self.cursor.map_or_else(|| vec![Position::Start; self.segments], |it| it.0);
        Items {
            operation: self.operation,
            parameters: Arc::new(self.parameters),
            due: (0..positions.len())
                .filter(|&segment| positions[segment] != Position::End)
                .collect(),
            positions,
            fetching: FuturesUnordered::new(),
            current: None,
        }
    }
}

impl<T: DeserializeOwned + Send + 'static> IntoFuture for Select<T> {
    type Output = Result<Vec<T>, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let mut items = self.stream();
        Box::pin(async move {
            let mut all = items.next_page().await.transpose()?.unwrap_or_default();
            while let Some(page) = items.next_page().await {
                all.append(&mut page?);
            }
            Ok(all)
        })
    }
}

/// The items of a query or a scan, as a `Stream`. It ends after an error.
#[must_use = "items are fetched only while the stream is polled"]
pub struct Items<T> {
    operation: &'static str,
    parameters: Arc<Parameters>,
    /// By segment. One moves on only when the last item of its page has been taken.
    positions: Vec<Position>,
    /// The segments whose next page has not been asked for.
    due: VecDeque<usize>,
    fetching: FuturesUnordered<BoxFuture<'static, Result<Page<T>, Error>>>,
    current: Option<Page<T>>,
}

struct Page<T> {
    segment: usize,
    items: std::vec::IntoIter<Item<T>>,
    next: Position,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Reply<T> {
    items: Vec<Item<T>>,
    last_evaluated_key: Option<Value>,
}

impl<T: DeserializeOwned + Send + 'static> Items<T> {
    /// The next item, or `None` after the last. Safe to cancel.
    pub async fn next(&mut self) -> Option<Result<T, Error>> {
        StreamExt::next(self).await
    }

    /// The rest of the next page that has any items, after which the [cursor](Self::cursor) is
    /// exact. Safe to cancel.
    pub async fn next_page(&mut self) -> Option<Result<Vec<T>, Error>> {
        let first = self.next().await?;
        Some(first.map(|first| {
            let rest = self.current.as_mut().map(|page| std::mem::take(&mut page.items));
            self.leave_empty_page();
            [first].into_iter().chain(rest.unwrap_or_default().map(|item| item.0)).collect()
        }))
    }

    /// Where to resume so that no item is missed, also after an error. The items of a page that
    /// has been taken only in part come again.
    pub fn cursor(&self) -> Cursor {
        Cursor(self.positions.clone())
    }

    fn take_item(&mut self) -> Option<T> {
        let item = self.current.as_mut()?.items.next();
        self.leave_empty_page();
        item.map(|item| item.0)
    }

    fn leave_empty_page(&mut self) {
        if let Some(Page { segment, next, .. }) = self.current.take_if(|page| page.items.len() == 0)
        {
            self.due.extend((next != Position::End).then_some(segment));
            self.positions[segment] = next;
        }
    }

    fn fetch(&self, segment: usize) -> BoxFuture<'static, Result<Page<T>, Error>> {
        let mut extra = Vec::new();
        if let Position::After(key) = &self.positions[segment] {
            extra.push(("ExclusiveStartKey", key.to_string()));
        }
        if self.positions.len() > 1 {
            extra.extend([
                ("Segment", segment.to_string()),
                ("TotalSegments", self.positions.len().to_string()),
            ]);
        }
        let (operation, parameters) = (self.operation, Arc::clone(&self.parameters));
        Box::pin(async move {
            let reply: Reply<T> = parameters
                .target
                .call(operation, parameters.body(&extra)?, parameters.options)
                .await?;
            let last = reply
                .last_evaluated_key
                .filter(|key| key.as_object().is_some_and(|it| !it.is_empty()));
            let next = last.map_or(Position::End, |key| Position::After(start_key(key)));
            Ok(Page { segment, items: reply.items.into_iter(), next })
        })
    }
}

/// No item is ever pinned.
impl<T> Unpin for Items<T> {}

impl<T: DeserializeOwned + Send + 'static> Stream for Items<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(item) = self.take_item() {
                return Poll::Ready(Some(Ok(item)));
            }
            while self.fetching.len() < PAGES_AT_ONCE
                && let Some(segment) = self.due.pop_front()
            {
                self.fetching.push(self.fetch(segment));
            }
            match ready!(self.fetching.poll_next_unpin(context)) {
                None => return Poll::Ready(None),
                Some(Ok(page)) => self.current = Some(page),
                Some(Err(error)) => {
                    self.due.clear();
                    self.fetching.clear();
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }
    }
}

opaque_debug!(Select<T>, Items<T>);
