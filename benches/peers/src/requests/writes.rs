//! PutItem in the shapes that matter to finding the key.

use std::sync::LazyLock;

use alternator_lb::Alternator;
use anyhow::{Result, ensure};
use http::HeaderValue;
use serde::ser::SerializeStruct;
use serde::{Deserialize, Serialize, Serializer};

use super::Worker;
use super::dynamo::Attribute::S;
use super::http::post;
use crate::workload::{Item, KEY, TABLE};

static PUT_ITEM: HeaderValue = HeaderValue::from_static("DynamoDB_20120810.PutItem");

static LARGE: LazyLock<String> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    (0..400_000).map(|_| random.alphanumeric()).collect()
});

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Small,
    KeyFirst,
    KeyLast,
    /// As `KeyLast`, but pasted together instead of serialised.
    Prebuilt,
}

#[derive(Clone)]
pub struct Writes(pub Alternator, pub Shape);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {}

impl Worker for Writes {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        let Self(cluster, shape) = self;
        let (table, key) = (("TableName", TABLE), (KEY, S(item.key.as_str())));
        let text = if *shape == Shape::Small { &LARGE[..40] } else { &LARGE };
        let data = ("data", S(text));
        let Written {} = match shape {
            Shape::Small | Shape::KeyFirst => {
                cluster.call("PutItem", &Both(table, ("Item", Both(key, data)))).await?
            }
            Shape::KeyLast => {
                cluster.call("PutItem", &Both(("Item", Both(data, key)), table)).await?
            }
            Shape::Prebuilt => {
                let end =
                    format!(r#""}},"{KEY}":{{"S":"{}"}}}},"TableName":"{TABLE}"}}"#, item.key);
                let body = [r#"{"Item":{"data":{"S":""#, text, &end].concat();
                let response = cluster.send(post(&PUT_ITEM, body)).await?;
                ensure!(response.status().is_success(), "wrong reply: {response:?}");
                serde_json::from_slice(response.body())?
            }
        };
        Ok(())
    }
}

/// An object with two members, in this order.
struct Both<A, B>((&'static str, A), (&'static str, B));

impl<A: Serialize, B: Serialize> Serialize for Both<A, B> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(first, second) = self;
        let mut object = serializer.serialize_struct("Both", 2)?;
        object.serialize_field(first.0, &first.1)?;
        object.serialize_field(second.0, &second.1)?;
        object.end()
    }
}
