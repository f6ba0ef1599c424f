//! Types for the attributes that serde has no form of.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::decimal::Decimal;
use crate::error::{Error, ErrorKind};

/// The names by which the encoder knows [`Number`] and [`Set`].
pub(super) const NUMBER: &str = "$alternator_lb::Number";
pub(super) const SET: &str = "$alternator_lb::Set";

/// A number with all of DynamoDB's 38 digits, held as its text. Other formats see a string.
///
/// ```
/// let price: alternator_lb::table::Number = "12345678901234567890.123456789012345678".parse()?;
/// # Ok::<(), alternator_lb::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Number(String);

impl Number {
    /// The text as it was given or stored.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Number {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_valid = Decimal::parse(text.trim()).is_some_and(|number| number.fits_dynamodb());
        let message = "expected a number of at most 38 digits, from 1e-130 to below 1e126";
        is_valid
            .then(|| Self(text.trim().to_owned()))
            .ok_or_else(|| Error::new(ErrorKind::InvalidRequest, message))
    }
}

/// By value, so `1.50` equals `1.5`.
impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        Decimal::parse(&self.0) == Decimal::parse(&other.0)
    }
}

impl Eq for Number {}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_newtype_struct(NUMBER, &self.0)
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(NUMBER, NumberVisitor)
    }
}

/// Under `flatten`, and in tagged and untagged enums, serde has read the number as a primitive
/// before it knows the field's type.
struct NumberVisitor;

impl<'de> de::Visitor<'de> for NumberVisitor {
    type Value = Number;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number")
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<Number, D::Error> {
        if inner.is_human_readable() {
            inner.deserialize_any(self)
        } else {
            inner.deserialize_str(self)
        }
    }

    /// Alternator may hold numbers beyond DynamoDB's limits.
    fn visit_str<E: de::Error>(self, text: &str) -> Result<Number, E> {
        Decimal::parse(text)
            .map(|_| Number(text.to_owned()))
            .ok_or_else(|| E::custom("expected a number"))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Number, E> {
        Ok(Number(number.to_string()))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Number, E> {
        Ok(Number(number.to_string()))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Number, E> {
        self.visit_str(&number.to_string())
    }
}

/// Stores a collection of strings, numbers or binary values as a set, and not as a list.
///
/// DynamoDB has no empty set, so leave out one that is empty, with `skip_serializing_if`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename = "$alternator_lb::Set")]
pub struct Set<C>(pub C);

/// A binary value. Serde takes a bare `Vec<u8>` for a list of numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Binary(pub Vec<u8>);

impl Serialize for Binary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Binary {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_byte_buf(BinaryVisitor)
    }
}

struct BinaryVisitor;

impl<'de> de::Visitor<'de> for BinaryVisitor {
    type Value = Binary;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a binary value")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Binary, E> {
        Ok(Binary(bytes.to_vec()))
    }

    fn visit_byte_buf<E: de::Error>(self, bytes: Vec<u8>) -> Result<Binary, E> {
        Ok(Binary(bytes))
    }

    /// A format that has no bytes, such as JSON, has written a list.
    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Binary, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(Binary)
    }
}
