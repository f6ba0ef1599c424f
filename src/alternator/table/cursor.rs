//! How far a query or a scan has come.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;

use super::parameters::opaque_debug;
use crate::error::{Error, ErrorKind};

/// Room for the largest keys of a thousand segments.
const MAX_TEXT_BYTES: usize = 16 << 20;

/// A place from which the same query or scan can [resume](super::Select::resume).
///
/// It prints, parses and serialises as text that is safe in a URL. That text holds the keys of
/// some items, and is neither secret nor signed.
#[derive(Clone, PartialEq, Eq)]
pub struct Cursor(pub(super) Vec<Position>);

/// One segment's place.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Position {
    Start,
    After(Value),
    End,
}

impl Cursor {
    /// Whether every item has been read.
    pub fn is_finished(&self) -> bool {
        self.0.iter().all(|position| *position == Position::End)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(&self.0).map_err(|_| fmt::Error)?),
        )
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = Some(text.trim()).filter(|text| text.len() <= MAX_TEXT_BYTES);
        let json = text.and_then(|text| BASE64_URL_SAFE_NO_PAD.decode(text).ok());
        let positions = json.and_then(|json| serde_json::from_slice(&json).ok());
        positions
            .map(Self)
            .ok_or_else(|| Error::new(ErrorKind::InvalidRequest, "the text is not a cursor"))
    }
}

impl Serialize for Cursor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Cursor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

opaque_debug!(Cursor);
