//! Attribute values: which are valid, which are equal, and how keys sort.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

use crate::testing::error::{ApiError, ApiResult};

/// A number as `0.digits × 10^exponent`, with no zero at either end of the digits.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Number {
    sign: i8,
    exponent: i32,
    digits: String,
}

impl Number {
    fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let sign = if mantissa.starts_with('-') { -1 } else { 1 };
        let unsigned = mantissa.trim_prefix(['-', '+']);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let all = [whole, fraction].concat();
        let exponent = exponent
            .parse::<i32>()
            .ok()?
            .checked_add(all.trim_start_matches('0').len() as i32 - fraction.len() as i32)?;
        let digits = all.trim_matches('0').to_owned();
        (!all.is_empty() && all.bytes().all(|byte| byte.is_ascii_digit())).then_some(())?;
        if digits.is_empty() {
            return Some(Self { sign: 0, exponent: 0, digits });
        }
        (digits.len() <= 38 && (-129..=126).contains(&exponent)).then_some(Self {
            sign,
            exponent,
            digits,
        })
    }
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        let size = (self.exponent, &self.digits).cmp(&(other.exponent, &other.digits));
        self.sign.cmp(&other.sign).then(if self.sign < 0 { size.reverse() } else { size })
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// What a value means, however it was spelt.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Attribute {
    String(String),
    Number(Number),
    Binary(Vec<u8>),
    Bool(bool),
    Null,
    Set(BTreeSet<Attribute>),
    List(Vec<Attribute>),
    Map(BTreeMap<String, Attribute>),
}

impl Attribute {
    pub fn parse(value: &Value) -> ApiResult<Self> {
        let only =
            value.as_object().filter(|object| object.len() == 1).and_then(|it| it.iter().next());
        let (kind, inner) =
            only.ok_or_else(|| ApiError::validation("a value must have exactly one type"))?;
        Ok(match (kind.as_str(), inner) {
            ("BOOL", Value::Bool(flag)) => Self::Bool(*flag),
            ("NULL", Value::Bool(true)) => Self::Null,
            ("L", Value::Array(list)) => {
                Self::List(list.iter().map(Self::parse).collect::<ApiResult<_>>()?)
            }
            ("M", _) => Self::Map(Self::parse_item(inner)?),
            ("SS" | "NS" | "BS", Value::Array(members)) => {
                let set: BTreeSet<_> = members
                    .iter()
                    .map(|it| Self::scalar(&kind[..1], it))
                    .collect::<ApiResult<_>>()?;
                if set.is_empty() || set.len() < members.len() {
                    return Err(ApiError::validation("a set must have members, and no duplicates"));
                }
                Self::Set(set)
            }
            _ => Self::scalar(kind, inner)?,
        })
    }

    pub fn parse_item(item: &Value) -> ApiResult<BTreeMap<String, Self>> {
        let item = item
            .as_object()
            .ok_or_else(|| ApiError::validation("an item or a map must be an object"))?;
        item.iter().map(|(name, value)| Ok((name.clone(), Self::parse(value)?))).collect()
    }

    pub fn scalar(kind: &str, text: &Value) -> ApiResult<Self> {
        let parsed = text.as_str().and_then(|text| match kind {
            "S" => Some(Self::String(text.to_owned())),
            "N" => Number::parse(text).map(Self::Number),
            "B" => BASE64_STANDARD.decode(text).ok().map(Self::Binary),
            _ => None,
        });
        parsed.ok_or_else(|| ApiError::validation(format!("a value is not a valid {kind}")))
    }

    /// `None` unless both are strings, numbers or binary values.
    pub fn order(&self, other: &Self) -> Option<Ordering> {
        let is_scalar = matches!(self, Self::String(_) | Self::Number(_) | Self::Binary(_));
        (is_scalar && std::mem::discriminant(self) == std::mem::discriminant(other))
            .then(|| self.cmp(other))
    }

    pub fn begins_with(&self, prefix: &Self) -> bool {
        match (self, prefix) {
            (Self::String(text), Self::String(prefix)) => text.starts_with(prefix),
            (Self::Binary(bytes), Self::Binary(prefix)) => bytes.starts_with(prefix),
            _ => false,
        }
    }
}
