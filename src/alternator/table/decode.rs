//! From DynamoDB's JSON straight to serde's data model.
//!
//! Each type here wraps a part of the JSON deserializer, and takes the type tags off as it goes.

use std::borrow::Cow;
use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqDeserializer, StrDeserializer};
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::decimal::{Decimal, exact_float};
use super::values::NUMBER;

/// A `T` that is read from an item.
pub(super) struct Item<T>(pub(super) T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Item<T> {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        T::deserialize(Tagged(Tag::M, json)).map(Self)
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(variant_identifier, rename_all = "UPPERCASE")]
enum Tag {
    S,
    N,
    B,
    Bool,
    Null,
    L,
    M,
    Ss,
    Ns,
    Bs,
}

#[derive(Deserialize)]
#[serde(transparent)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// A deserializer or a seed for what follows a tag.
struct Tagged<T>(Tag, T);

/// A seed for `{"tag": value}`.
struct Attribute<S>(S);

/// A visitor or an access for the members of a list or a set.
struct Members<T>(Tag, T);

/// A visitor or an access for the entries of a map.
struct Entries<T>(T);

/// A visitor for an enum's variant with data, which is a map of one entry.
struct Variant<V>(V);

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Tagged<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<S::Value, D::Error> {
        self.1.deserialize(Tagged(self.0, json))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Attribute<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<S::Value, D::Error> {
        json.deserialize_map(self)
    }
}

impl<'de, S: DeserializeSeed<'de>> Visitor<'de> for Attribute<S> {
    type Value = S::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an attribute value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<S::Value, A::Error> {
        let tag = map.next_key()?.ok_or_else(|| Error::custom("an attribute has no type"))?;
        map.next_value_seed(Tagged(tag, self.0))
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Members<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.expecting(f)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, members: A) -> Result<V::Value, A::Error> {
        self.1.visit_seq(Members(self.0, members))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Members<A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        match self.0 {
            Tag::Ss => self.1.next_element_seed(Tagged(Tag::S, seed)),
            Tag::Ns => self.1.next_element_seed(Tagged(Tag::N, seed)),
            Tag::Bs => self.1.next_element_seed(Tagged(Tag::B, seed)),
            _ => self.1.next_element_seed(Attribute(seed)),
        }
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Entries<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<V::Value, A::Error> {
        self.0.visit_map(Entries(map))
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Entries<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(Attribute(seed))
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Variant<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<V::Value, A::Error> {
        self.0.visit_enum(MapAccessDeserializer::new(Entries(map)))
    }
}

fn bytes<'de, D: Deserializer<'de>>(json: D) -> Result<Vec<u8>, D::Error> {
    BASE64_STANDARD.decode(&*Text::deserialize(json)?.0).map_err(Error::custom)
}

fn integer<I: std::str::FromStr>(text: &str) -> Option<I> {
    text.parse().ok().or_else(|| Decimal::parse(text)?.whole()?.parse().ok())
}

/// A number that no primitive holds goes as a newtype of its text. serde's buffer keeps that for a
/// `Number`, while a `serde_json::Value` refuses it, and so never writes it back as a string.
fn visit_number<'de, V: Visitor<'de>, E: Error>(text: &str, visitor: V) -> Result<V::Value, E> {
    if let Some(number) = integer(text) {
        visitor.visit_u64(number)
    } else if let Some(number) = integer(text) {
        visitor.visit_i64(number)
    } else if let Some(number) = exact_float(text) {
        visitor.visit_f64(number)
    } else {
        let read: Result<_, E> = visitor.visit_newtype_struct(StrDeserializer::new(text));
        read.map_err(|_| Error::custom("a number does not fit its type; `table::Number` holds any"))
    }
}

macro_rules! exact_numbers {
    ($($method:ident: $parse:ident => $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            if self.0 != Tag::N {
                return self.deserialize_any(visitor);
            }
            match $parse(&Text::deserialize(self.1)?.0) {
                Some(number) => visitor.$visit(number),
                None => Err(Error::custom(format_args!(
                    "a number does not fit {} exactly; `table::Number` holds any",
                    &visitor as &dyn serde::de::Expected
                ))),
            }
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Tagged<D> {
    type Error = D::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        let Self(tag, json) = self;
        match tag {
            Tag::S => json.deserialize_str(visitor),
            Tag::N => visit_number(&Text::deserialize(json)?.0, visitor),
            Tag::B => visitor.visit_byte_buf(bytes(json)?),
            Tag::Bool => json.deserialize_bool(visitor),
            Tag::Null => IgnoredAny::deserialize(json).and_then(|_| visitor.visit_unit()),
            Tag::L | Tag::Ss | Tag::Ns | Tag::Bs => json.deserialize_seq(Members(tag, visitor)),
            Tag::M => json.deserialize_map(Entries(visitor)),
        }
    }

    exact_numbers!(deserialize_i128: integer => visit_i128, deserialize_u128: integer => visit_u128);
    exact_numbers!(deserialize_f32: exact_float => visit_f32, deserialize_f64: exact_float => visit_f64);

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        match self.0 {
            Tag::S | Tag::N => self.1.deserialize_str(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        match self.0 {
            Tag::B => SeqDeserializer::new(bytes(self.1)?.into_iter()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        match self.0 {
            Tag::Null => IgnoredAny::deserialize(self.1).and_then(|_| visitor.visit_none()),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        if name == NUMBER {
            self.deserialize_str(visitor)
        } else {
            visitor.visit_newtype_struct(self)
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        match self.0 {
            Tag::S => self.1.deserialize_enum(name, variants, visitor),
            Tag::M => self.1.deserialize_map(Variant(visitor)),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.1.deserialize_ignored_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 char bytes byte_buf unit unit_struct tuple tuple_struct
        map struct identifier
    }
}
