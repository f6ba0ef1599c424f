//! The builders of batches.

use std::borrow::Borrow;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::chunks::{Action, Input, split};
use super::rounds::{Terms, send};
use crate::alternator::table::decode::Item;
use crate::alternator::table::encode;
use crate::alternator::table::parameters::{invalid, opaque_debug};
use crate::alternator::table::target::Target;
use crate::call::RequestOptions;
use crate::error::{Error, ErrorKind, require};

type Results<T> = Pin<Box<dyn Future<Output = Vec<Result<T, Error>>> + Send>>;

struct Batch {
    target: Arc<Target>,
    inputs: Vec<Input>,
    concurrency: usize,
    terms: Terms,
}

impl Batch {
    fn new(target: &Arc<Target>) -> Self {
        let terms = Terms { is_consistent: false, options: RequestOptions::new() };
        Self { target: Arc::clone(target), inputs: Vec::new(), concurrency: 8, terms }
    }

    fn add(&mut self, action: Action, value: &(impl Serialize + ?Sized)) {
        let json = encode::item(value).map(|json| String::from_utf8(json).expect("JSON is UTF-8"));
        self.inputs.push((action, json.map_err(|problem| invalid("an item or a key", problem))));
    }

    /// A result for each input. `read` makes one of the item that was found, if any.
    async fn run<R>(
        self,
        read: impl Fn(Option<&RawValue>) -> Result<R, Error>,
    ) -> Vec<Result<R, Error>> {
        let Self { target, inputs, concurrency, terms } = self;
        let prepare = async {
            require(concurrency > 0, "concurrency", "it must be at least 1")?;
            let has_writes = inputs.first().is_some_and(|(action, _)| *action != Action::Get);
            Ok::<_, Error>(if has_writes {
                Some(target.key_names(terms.options).await?)
            } else {
                None
            })
        };
        let names = match prepare.await {
            Ok(names) => names,
            Err(error) => return inputs.iter().map(|_| Err(error.clone())).collect(),
        };
        let (count, mut results) = (inputs.len(), Vec::with_capacity(inputs.len()));
        let refuse = |position, error| results.push((position, Err(error)));
        let chunks = split(&target, inputs, names.as_deref(), refuse);
        // A key that is out of date would have merged or refused items that the server would take.
        if let Some(names) = names.filter(|_| chunks.iter().map(Vec::len).sum::<usize>() < count)
            && let Err(error) = target.confirm_key(&names, terms.options).await
        {
            return (0..count).map(|_| Err(error.clone())).collect();
        }
        let mut answers = stream::iter(chunks)
            .map(|chunk| send(&target, chunk, terms))
            .buffer_unordered(concurrency);
        while let Some(answered) = answers.next().await {
            for (entry, found) in answered {
                let result = || read(found.as_ref().map_err(Error::clone)?.as_deref());
                results.extend(entry.positions.iter().map(|&position| (position, result())));
            }
        }
        results.sort_unstable_by_key(|(position, _)| *position);
        results.into_iter().map(|(_, result)| result).collect()
    }
}

macro_rules! batch_options {
    () => {
        /// The most requests under way at once. The default is 8.
        pub fn concurrency(mut self, requests: usize) -> Self {
            self.0.concurrency = requests;
            self
        }

        /// Sets a deadline, or a word on idempotence, for each request that this makes.
        pub fn options(mut self, options: RequestOptions) -> Self {
            self.0.terms.options = options;
            self
        }
    };
}

/// Reads of any number of keys, which are sent when this is awaited.
///
/// It gives a result for each key, in order: the item, `None` if there is none, or why it was not read.
#[must_use = "a batch is sent only when it is awaited"]
pub struct BatchGet<T>(Batch, PhantomData<fn() -> T>);

impl<T> BatchGet<T> {
    pub(in crate::alternator::table) fn new(
        target: &Arc<Target>,
        keys: impl IntoIterator<Item: Serialize>,
    ) -> Self {
        let mut batch = Batch::new(target);
        keys.into_iter().for_each(|key| batch.add(Action::Get, &key));
        Self(batch, PhantomData)
    }

    batch_options!();

    /// Sees every write that has been acknowledged.
    pub fn consistent(mut self) -> Self {
        self.0.terms.is_consistent = true;
        self
    }
}

impl<T: DeserializeOwned + Send + 'static> IntoFuture for BatchGet<T> {
    type Output = Vec<Result<Option<T>, Error>>;
    type IntoFuture = Results<Option<T>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.0.run(|item| {
            let unfit = |error| {
                Error::new(ErrorKind::InvalidResponse, "the item does not fit the type asked for")
                    .with_source(error)
            };
            item.map(|item| serde_json::from_str(item.get()).map(|Item(item)| item).map_err(unfit))
                .transpose()
        }))
    }
}

/// Any number of puts and deletes, which are sent when this is awaited. They are not atomic.
///
/// It gives a result for each, in the order in which they were added. Of several with one key,
/// only the last is sent, and all get its result.
#[must_use = "a batch is sent only when it is awaited"]
pub struct BatchWrite<T>(Batch, PhantomData<fn(T)>);

impl<T: Serialize> BatchWrite<T> {
    pub(in crate::alternator::table) fn new(target: &Arc<Target>) -> Self {
        Self(Batch::new(target), PhantomData)
    }

    batch_options!();

    /// Adds a put of each item.
    pub fn put(mut self, items: impl IntoIterator<Item: Borrow<T>>) -> Self {
        items.into_iter().for_each(|item| self.0.add(Action::Put, item.borrow()));
        self
    }

    /// Adds a delete of each key.
    pub fn delete(mut self, keys: impl IntoIterator<Item: Serialize>) -> Self {
        keys.into_iter().for_each(|key| self.0.add(Action::Delete, &key));
        self
    }
}

impl<T> IntoFuture for BatchWrite<T> {
    type Output = Vec<Result<(), Error>>;
    type IntoFuture = Results<()>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.0.run(|_| Ok(())))
    }
}

opaque_debug!(BatchGet<T>, BatchWrite<T>);
