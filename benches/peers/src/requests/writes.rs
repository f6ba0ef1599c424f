//! Writes in the shapes that matter to finding the key.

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

/// The text of the two halves of [`WIDE`], without brackets.
static WIDE_TEXT: LazyLock<[String; 2]> = LazyLock::new(|| {
    let member = |(name, value): &(String, _)| format!(r#""{name}":{}"#, json!(value));
    let halves = <[_; 2]>::from(WIDE.split_at(WIDE.len() / 2));
    halves.map(|half| half.iter().map(member).collect::<Vec<_>>().join(","))
});

const BATCH_ITEMS: usize = 25;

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
    /// As `Prebuilt`, with the attributes of `Wide`.
    PrebuiltWide,
    /// A BatchWriteItem of 25 items that share a long string's bytes, each with its key last.
    Batch,
    /// The same with the attributes of `Wide`, and each item's key amid them.
    BatchWide,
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
                let item = Wide { attributes: &WIDE, key: &item.key, nested };
                cluster.call("PutItem", &IfNew::put(item)).await?
            }
            Shape::Batch => {
                let data = ("data", S(&LARGE[..LARGE.len() / BATCH_ITEMS]));
                let items = (0..BATCH_ITEMS).map(|_| Both(data, key));
                cluster.call("BatchWriteItem", &batch(items)).await?
            }
            Shape::BatchWide => {
                let item = |attributes| Wide { attributes, key: &item.key, nested: "other" };
                let items = WIDE.chunks(WIDE.len() / BATCH_ITEMS).map(item);
                cluster.call("BatchWriteItem", &batch(items)).await?
            }
            Shape::Prebuilt => {
                let end = format!(r#""}},"{KEY}":{{"S":"{}"}}"#, item.key);
                send(cluster, [r#""data":{"S":""#, text, &end]).await?
            }
            Shape::PrebuiltWide => {
                let key = format!(r#","{KEY}":{{"S":"{}"}},"#, item.key);
                send(cluster, [&WIDE_TEXT[0], &key, &WIDE_TEXT[1]]).await?
            }
        };
        Ok(())
    }
}

/// Puts an item whose members are these pieces of text.
async fn send(cluster: &Alternator, [first, second, third]: [&str; 3]) -> Result<Written> {
    let body =
        [r#"{"Item":{"#, first, second, third, r#"},"TableName":""#, TABLE, r#""}"#].concat();
    let response = cluster.send(post(&PUT_ITEM, body)).await?;
    ensure!(response.status().is_success(), "wrong reply: {response:?}");
    Ok(serde_json::from_slice(response.body())?)
}

/// The items share a partition, so that the server can tell whether the batch was routed.
fn batch<T: Serialize>(items: impl Iterator<Item = T>) -> impl Serialize {
    let puts: Vec<_> = items.map(|item| One("PutRequest", One("Item", item))).collect();
    One("RequestItems", One(TABLE, puts))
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

/// Attributes with the key in their middle, and a map with one member.
struct Wide {
    attributes: &'static [(String, Attribute<&'static str>)],
    key: &'static str,
    nested: &'static str,
}

impl Serialize for Wide {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (before, after) = self.attributes.split_at(self.attributes.len() / 2);
        let mut item = serializer.serialize_map(None)?;
        before.iter().try_for_each(|(name, value)| item.serialize_entry(name, value))?;
        item.serialize_entry(KEY, &S(self.key))?;
        after.iter().try_for_each(|(name, value)| item.serialize_entry(name, value))?;
        item.serialize_entry("map", &json!({"M": {self.nested: {"N": "1"}}}))?;
        item.end()
    }
}

/// An object with one member.
struct One<T>(&'static str, T);

impl<T: Serialize> Serialize for One<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([(self.0, &self.1)])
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
