//! PutItem in the shapes that matter to finding the key.

use std::sync::LazyLock;

use alternator_lb::Alternator;
use anyhow::{Result, ensure};
use http::HeaderValue;
use serde::ser::{SerializeMap, SerializeStruct};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::json;

use super::Worker;
use super::dynamo::Attribute::{self, S};
use super::http::post;
use crate::workload::{Item, KEY, TABLE};

static PUT_ITEM: HeaderValue = HeaderValue::from_static("DynamoDB_20120810.PutItem");

static LARGE: LazyLock<String> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    (0..400_000).map(|_| random.alphanumeric()).collect()
});

/// As many bytes of JSON, in 10,000 attributes.
static WIDE: LazyLock<Vec<(String, Attribute<&str>)>> = LazyLock::new(|| {
    let attribute = |number: usize| (format!("field{number:04}"), S(&LARGE[number * 19..][..19]));
    (0..10_000).map(attribute).collect()
});

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Small,
    KeyFirst,
    /// The item ends in its key. The table's name and a condition follow it.
    KeyLast,
    /// As `KeyLast`, with many short attributes in place of a long one, and the key amid them.
    Wide,
    /// As `Wide`, and a nested map has a member named like the key.
    Namesake,
    /// A long attribute, the key and the table's name, pasted together instead of serialised.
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
            Shape::KeyLast => cluster.call("PutItem", &IfNew::put(Both(data, key))).await?,
            Shape::Wide | Shape::Namesake => {
                let nested = if *shape == Shape::Namesake { KEY } else { "other" };
                cluster.call("PutItem", &IfNew::put(Wide { key: &item.key, nested })).await?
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

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct IfNew<T> {
    item: T,
    table_name: &'static str,
    condition_expression: &'static str,
}

impl<T> IfNew<T> {
    fn put(item: T) -> Self {
        Self { item, table_name: TABLE, condition_expression: "attribute_not_exists(id)" }
    }
}

/// The attributes of [`WIDE`] with the key in their middle, and a map with one member.
struct Wide {
    key: &'static str,
    nested: &'static str,
}

impl Serialize for Wide {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (before, after) = WIDE.split_at(WIDE.len() / 2);
        let mut item = serializer.serialize_map(None)?;
        before.iter().try_for_each(|(name, value)| item.serialize_entry(name, value))?;
        item.serialize_entry(KEY, &S(self.key))?;
        after.iter().try_for_each(|(name, value)| item.serialize_entry(name, value))?;
        item.serialize_entry("map", &json!({"M": {self.nested: {"N": "1"}}}))?;
        item.end()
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
