//! Settings from a document with tables and arrays: TOML, or any serde format.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};

use super::lists::Pairs;
use super::store::{Config, Entry};
use super::value::FromSetting;
use crate::error::Error;

impl Config {
    fn with_document(self, document: Value) -> Result<Self, Error> {
        let Value::Object(table) = document else {
            return Err(Error::config("config", "expected a table of settings"));
        };
        let mut entries = Vec::new();
        self.flatten("", table, &mut entries)?;
        self.with_entries(entries, str::to_owned)
    }

    fn flatten(
        &self,
        prefix: &str,
        table: Map<String, Value>,
        entries: &mut Vec<Entry>,
    ) -> Result<(), Error> {
        for (key, value) in table {
            let name = format!("{prefix}{key}");
            let form = self.find(&name).map(|setting| setting.form());
            let text = match value {
                Value::Object(pairs) if form == Some(Pairs::FORM) => lines(
                    pairs
                        .into_iter()
                        .map(|(key, value)| Some(format!("{key}={}", text_of(value)?))),
                ),
                // A table such as `[fade_in]` turns its feature on, even with nothing in it.
                Value::Object(table) if table.is_empty() && form == Some(bool::FORM) => {
                    Some("true".to_owned())
                }
                Value::Object(table) => {
                    self.flatten(&format!("{name}."), table, entries)?;
                    continue;
                }
                Value::Array(items) => lines(items.into_iter().map(text_of)),
                value => text_of(value),
            };
            let nested = || Error::config(&name, "each item must be one line of text, or a number");
            entries.push(Entry { text: text.ok_or_else(nested)?, name });
        }
        Ok(())
    }
}

#[cfg(feature = "toml")]
impl Config {
    /// Reads a TOML file, in UTF-8 or, with a byte-order mark, UTF-16.
    ///
    /// Needs the feature `toml`.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, is over 1 MiB or is not TOML, or a setting in it is refused.
    pub fn from_file(path: impl AsRef<std::path::Path>) -> Result<Self, Error> {
        Self::new().with_file(path)
    }

    /// Adds the settings of a TOML file.
    ///
    /// Needs the feature `toml`.
    ///
    /// # Errors
    ///
    /// As for [`from_file`](Self::from_file).
    pub fn with_file(self, path: impl AsRef<std::path::Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let refuse = |problem| {
            Error::new(crate::error::ErrorKind::Config, format!("{}: {problem}", path.display()))
        };
        let bytes = crate::small_file::read(path).map_err(|error| refuse(error.to_string()))?;
        let text =
            decode(bytes).ok_or_else(|| refuse("the file must be saved as UTF-8".to_owned()))?;
        // The parser's whole message would quote the line, which may hold a secret.
        let document = toml::from_str(&text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            refuse(format!("line {}: {}", before.split('\n').count(), error.message()))
        })?;
        self.with_document(document).map_err(|error| refuse(error.to_string()))
    }
}

#[cfg(feature = "toml")]
fn decode(bytes: Vec<u8>) -> Option<String> {
    let from_utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok().map(str::to_owned),
    }
}

fn text_of(value: Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text),
        Value::Null => Some(String::new()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        Value::Array(_) | Value::Object(_) => None,
    }
}

/// `None` if an item is missing, or would pass for two.
fn lines(items: impl Iterator<Item = Option<String>>) -> Option<String> {
    let items = items.map(|item| item.filter(|item| !item.contains(['\n', '\r'])));
    Some(items.collect::<Option<Vec<_>>>()?.join("\n"))
}

/// Takes nested tables, dotted names, or both, from any self-describing format.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new()
            .with_document(Value::deserialize(deserializer)?)
            .map_err(serde::de::Error::custom)
    }
}

/// A map from dotted names to texts, without the secrets.
impl Serialize for Config {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.shown().filter_map(|(name, text)| Some((name, text?))))
    }
}
