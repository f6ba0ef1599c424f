//! A partition key's value.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::json::Json;

/// DynamoDB's limit. The server refuses a longer key, so there is no point in routing it.
const MAX_KEY_BYTES: usize = 2048;

/// The type of a key. The numbers are hashed, and so are permanent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyType {
    String = 1,
    Number = 2,
    Binary = 3,
}

/// A key's type and payload: a string's UTF-8, a number's text as sent, or the decoded bytes.
///
/// It is users' data, and so has no `Debug`.
pub(crate) struct PartitionKey<'a> {
    pub(crate) kind: KeyType,
    pub(crate) payload: Cow<'a, [u8]>,
}

impl<'a> PartitionKey<'a> {
    /// Reads an attribute value such as `{"S": "text"}`.
    pub(super) fn read(attribute: Json<'a>) -> Option<Self> {
        let (tag, value) = attribute.members().next()?;
        let (kind, payload) = match &*tag.bytes()? {
            b"S" => (KeyType::String, value.string()?),
            b"N" => (KeyType::Number, value.string()?),
            b"B" => (KeyType::Binary, STANDARD.decode(value.string()?).ok()?.into()),
            _ => return None,
        };
        (payload.len() <= MAX_KEY_BYTES).then_some(Self { kind, payload })
    }

    /// Hashes the type's number, as one byte, followed by the payload.
    pub(crate) fn hash_with<T>(&self, hash: impl FnOnce(&[u8]) -> T) -> T {
        hash(&[&[self.kind as u8], &*self.payload].concat())
    }

    #[cfg(test)]
    pub(crate) fn parse(attribute: &'a str) -> Option<Self> {
        Self::read(Json::new(attribute.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hashed(attribute: &str) -> Option<Vec<u8>> {
        Some(PartitionKey::parse(attribute)?.hash_with(<[u8]>::to_vec))
    }

    #[test]
    fn the_hashed_bytes_are_a_type_byte_and_the_payload() {
        assert_eq!(hashed(r#"{"S": "\u00e9"}"#).unwrap(), b"\x01\xc3\xa9");
        assert_eq!(hashed(r#"{"N": "1.50"}"#).unwrap(), b"\x021.50");
        assert_eq!(hashed(r#"{"B": "\/wCA"}"#).unwrap(), b"\x03\xff\x00\x80");
        for length in [126, 127, 128, MAX_KEY_BYTES] {
            let text = "x".repeat(length);
            assert_eq!(
                hashed(&format!(r#"{{"S":"{text}"}}"#)).unwrap(),
                format!("\x01{text}").as_bytes()
            );
        }
    }

    #[test]
    fn what_the_server_would_refuse_is_no_key() {
        let long = format!(r#"{{"S":"{}"}}"#, "x".repeat(MAX_KEY_BYTES + 1));
        for attribute in [r#"{"BOOL": true}"#, r#"{"N": 1}"#, r#"{"B": "!"}"#, "{}", "7", &long] {
            assert!(hashed(attribute).is_none());
        }
    }
}
