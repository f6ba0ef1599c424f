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
        // Alternator may hold numbers beyond DynamoDB's limits.
        let text =
            Some(String::deserialize(deserializer)?).filter(|it| Decimal::parse(it).is_some());
        text.map(Self).ok_or_else(|| de::Error::custom("expected a number"))
    }
}

/// Stores a collection of strings, numbers or binary values as a set, and not as a list.
///
/// DynamoDB has no empty set, so one that may be empty belongs in an `Option`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename = "$alternator_lb::Set")]
pub struct Set<C>(pub C);

/// A binary value. Serde takes a bare `Vec<u8>` for a list of numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(transparent)]
pub struct Binary(pub Vec<u8>);

impl Serialize for Binary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}
