//! From serde's data model straight to DynamoDB's JSON, in the forms that `serde_dynamo` gives.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::ser::{self, Error as _, Serialize};
use serde_json::{Error, Result};

use super::values::{NUMBER, SET};

/// The names by which `serde_dynamo`'s helpers mark a set.
const OTHER_SETS: [&str; 3] =
    ["\u{37e}STRINGSET\u{37e}", "\u{37e}NUMBERSET\u{37e}", "\u{37e}BYTESSET\u{37e}"];

pub(super) fn attribute(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    let mut json = Vec::with_capacity(128);
    value.serialize(Encoder(&mut json)).map(|()| json)
}

/// An item or a key.
pub(super) fn item(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    let mut json = attribute(value)?;
    untag(&mut json, 0, "M")
        .then_some(json)
        .ok_or_else(|| Error::custom("it must be a struct or a map"))
}

/// Turns `{"tag":value}` at the end of `json` into `value`, and says whether that was its tag.
fn untag(json: &mut Vec<u8>, start: usize, tag: &str) -> bool {
    let has_tag =
        json[start + 2..].strip_prefix(tag.as_bytes()).is_some_and(|rest| rest[0] == b'"');
    if has_tag {
        json.pop();
        json.drain(start..start + tag.len() + 4);
    }
    has_tag
}

fn as_set(list: &[u8]) -> Result<Vec<u8>> {
    let invalid = || {
        Error::custom(
            "a set needs at least one member, and all must be strings, numbers or binary values",
        )
    };
    let list: BTreeMap<&str, Vec<BTreeMap<&str, String>>> =
        serde_json::from_slice(list).map_err(|_| invalid())?;
    let members = list.get("L").ok_or_else(invalid)?;
    let kind = members.first().and_then(|first| first.keys().next()).ok_or_else(invalid)?;
    let texts: Option<Vec<_>> = members.iter().map(|member| member.get(kind)).collect();
    serde_json::to_vec(&BTreeMap::from([(format!("{kind}S"), texts.ok_or_else(invalid)?)]))
}

struct Encoder<'a>(&'a mut Vec<u8>);

/// A list or a map that has been opened.
struct Compound<'a> {
    json: &'a mut Vec<u8>,
    is_empty: bool,
    closing: &'static str,
}

impl<'a> Encoder<'a> {
    fn attribute(self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        value.serialize(self)
    }

    fn wrap(self, before: &str, value: &(impl Serialize + ?Sized), after: &str) -> Result<()> {
        self.0.extend_from_slice(before.as_bytes());
        serde_json::to_writer(&mut *self.0, value)?;
        self.0.extend_from_slice(after.as_bytes());
        Ok(())
    }

    fn float(self, is_finite: bool, text: &str) -> Result<()> {
        if !is_finite {
            return Err(Error::custom("a number cannot be NaN or infinite"));
        }
        self.wrap(r#"{"N":"#, text, "}")
    }

    fn open(self, opening: &str, closing: &'static str) -> Result<Compound<'a>> {
        self.0.extend_from_slice(opening.as_bytes());
        Ok(Compound { json: self.0, is_empty: true, closing })
    }

    /// A variant with data is a map of one entry, which this begins.
    fn variant(self, name: &str) -> Result<Self> {
        Encoder(self.0).wrap(r#"{"M":{"#, name, ":").map(|()| self)
    }
}

macro_rules! integers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Result<()> {
            self.wrap(r#"{"N":""#, &value, r#""}"#)
        }
    )*};
}

impl<'a> ser::Serializer for Encoder<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    integers!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64);
    integers!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64);
    integers!(serialize_i128: i128, serialize_u128: u128);

    fn serialize_f32(self, value: f32) -> Result<()> {
        self.float(value.is_finite(), &value.to_string())
    }

    fn serialize_f64(self, value: f64) -> Result<()> {
        self.float(value.is_finite(), &value.to_string())
    }

    fn serialize_bool(self, value: bool) -> Result<()> {
        self.wrap(r#"{"BOOL":"#, &value, "}")
    }

    fn serialize_char(self, value: char) -> Result<()> {
        self.wrap(r#"{"S":"#, &value, "}")
    }

    fn serialize_str(self, value: &str) -> Result<()> {
        self.wrap(r#"{"S":"#, value, "}")
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<()> {
        self.wrap(r#"{"B":"#, &BASE64_STANDARD.encode(value), "}")
    }

    fn serialize_none(self) -> Result<()> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        self.attribute(value)
    }

    fn serialize_unit(self) -> Result<()> {
        self.wrap(r#"{"NULL":"#, &true, "}")
    }

    fn serialize_unit_struct(self, _: &str) -> Result<()> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<()> {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Result<()> {
        if name == NUMBER {
            self.wrap(r#"{"N":"#, value, "}")
        } else if name == SET || OTHER_SETS.contains(&name) {
            as_set(&attribute(value)?).map(|set| self.0.extend(set))
        } else {
            self.attribute(value)
        }
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<()> {
        let mut entry = self.variant(variant)?.open("", "}}")?;
        entry.element(value)?;
        entry.close()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a>> {
        self.open(r#"{"L":["#, "]}")
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound<'a>> {
        self.serialize_seq(None)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Compound<'a>> {
        self.serialize_seq(None)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>> {
        self.variant(variant)?.open(r#"{"L":["#, "]}}}")
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound<'a>> {
        self.open(r#"{"M":{"#, "}}")
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Compound<'a>> {
        self.serialize_map(None)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>> {
        self.variant(variant)?.open(r#"{"M":{"#, "}}}}")
    }
}

impl Compound<'_> {
    fn next(&mut self) -> Encoder<'_> {
        if !std::mem::take(&mut self.is_empty) {
            self.json.push(b',');
        }
        Encoder(self.json)
    }

    fn element(&mut self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.next().attribute(value)
    }

    fn field(&mut self, name: &str, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.next().wrap("", name, ":")?;
        Encoder(self.json).attribute(value)
    }

    fn close(self) -> Result<()> {
        self.json.extend_from_slice(self.closing.as_bytes());
        Ok(())
    }
}

impl ser::SerializeMap for Compound<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        let start = self.next().0.len();
        Encoder(self.json).attribute(key)?;
        if untag(self.json, start, "BOOL") {
            self.json.insert(start, b'"');
            self.json.push(b'"');
        } else if !untag(self.json, start, "S") && !untag(self.json, start, "N") {
            return Err(Error::custom("a map's key must be a string, a number or a boolean"));
        }
        self.json.push(b':');
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        Encoder(self.json).attribute(value)
    }

    fn end(self) -> Result<()> {
        self.close()
    }
}

macro_rules! compounds {
    ($($kind:ident::$method:ident($($name:ident)?) => $add:ident;)*) => {$(
        impl ser::$kind for Compound<'_> {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &str,)? value: &T) -> Result<()> {
                self.$add($($name,)? value)
            }

            fn end(self) -> Result<()> {
                self.close()
            }
        }
    )*};
}

compounds! {
    SerializeSeq::serialize_element() => element;
    SerializeTuple::serialize_element() => element;
    SerializeTupleStruct::serialize_field() => element;
    SerializeTupleVariant::serialize_field() => element;
    SerializeStruct::serialize_field(name) => field;
    SerializeStructVariant::serialize_field(name) => field;
}
