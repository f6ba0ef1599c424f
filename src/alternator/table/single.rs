//! Requests for one item.

use std::marker::PhantomData;
use std::pin::Pin;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::decode::Item;
use super::parameters::{Parameters, opaque_debug, request_options};
use crate::error::Error;

type Answer<T> = Pin<Box<dyn Future<Output = Result<Option<T>, Error>> + Send>>;

/// A read of one item, which is sent when this is awaited. It gives `None` if there is no such item.
#[must_use = "a request is sent only when it is awaited"]
pub struct Get<T> {
    pub(super) parameters: Parameters,
    pub(super) item: PhantomData<fn() -> T>,
}

impl<T> Get<T> {
    request_options!();

    /// Sees every write that has been acknowledged.
    pub fn consistent(mut self) -> Self {
        self.parameters.set("ConsistentRead", true);
        self
    }

    /// Reads only these attributes, such as `"#id, #name"`.
    pub fn projection(mut self, expression: &'static str) -> Self {
        self.parameters.set_expression("ProjectionExpression", expression);
        self
    }
}

impl<T: DeserializeOwned + 'static> IntoFuture for Get<T> {
    type Output = Result<Option<T>, Error>;
    type IntoFuture = Answer<T>;

    fn into_future(self) -> Answer<T> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Reply<T> {
            item: Option<Item<T>>,
        }
        let parameters = self.parameters;
        Box::pin(async move {
            let reply =
                parameters.target.call("GetItem", parameters.body(&[])?, parameters.options);
            reply.await.map(|reply: Reply<T>| reply.item.map(|item| item.0))
        })
    }
}

/// A put, an update or a delete, which is sent when this is awaited. It gives `None`, unless an
/// item was asked for and there is one.
#[must_use = "a request is sent only when it is awaited"]
pub struct Write<T> {
    pub(super) operation: &'static str,
    pub(super) parameters: Parameters,
    pub(super) returns_item: bool,
    pub(super) item: PhantomData<fn() -> T>,
}

impl<T> Write<T> {
    request_options!(with values);

    /// Writes only if this holds, such as `"#version = :seen"`. Otherwise the error's kind is
    /// [`ConditionFailed`](crate::ErrorKind::ConditionFailed).
    pub fn condition(mut self, expression: &'static str) -> Self {
        self.parameters.set_expression("ConditionExpression", expression);
        self
    }

    /// Gives the item as it was before.
    pub fn return_old(self) -> Self {
        self.returning("ALL_OLD")
    }

    /// Gives the item as an update has left it. The server refuses this of a put or a delete.
    pub fn return_new(self) -> Self {
        self.returning("ALL_NEW")
    }

    fn returning(mut self, values: &str) -> Self {
        self.parameters.set("ReturnValues", values);
        Self { returns_item: true, ..self }
    }
}

impl<T: DeserializeOwned + 'static> IntoFuture for Write<T> {
    type Output = Result<Option<T>, Error>;
    type IntoFuture = Answer<T>;

    fn into_future(self) -> Answer<T> {
        #[derive(Deserialize)]
        struct Reply<'a> {
            #[serde(borrow, rename = "Attributes")]
            item: Option<&'a RawValue>,
        }
        let Self { operation, parameters, returns_item, .. } = self;
        let parse = move |reply: &[u8]| {
            let Reply { item } = serde_json::from_slice(reply)?;
            // Some servers send an empty object for no item, and some an item unasked.
            let item = item.map(RawValue::get).filter(|item| returns_item && item.contains('"'));
            item.map(|item| serde_json::from_str(item).map(|Item(item)| item)).transpose()
        };
        Box::pin(async move {
            let body = parameters.body(&[])?;
            parameters.target.call_and_parse(operation, body, parameters.options, parse).await
        })
    }
}

opaque_debug!(Get<T>, Write<T>);
