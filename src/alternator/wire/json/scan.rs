//! Stepping over JSON text. Each function takes the text from some point to the end of the
//! document, and returns what is left after its step. It returns `None` if the text is malformed.

use std::borrow::Cow;

use memchr::memchr2;

use super::nesting::Nesting;

/// A string as it is written, with its quotes.
#[derive(Clone, Copy)]
pub(crate) struct Text<'a> {
    quoted: &'a [u8],
    escaped: bool,
}

impl<'a> Text<'a> {
    #[inline]
    pub(crate) fn is(self, other: &[u8]) -> bool {
        // An escape takes at most six bytes for each byte that it stands for, so a longer string
        // cannot match and need not be decoded.
        self.quoted.len() <= other.len() * 6 + 2 && self.bytes().is_some_and(|it| *it == *other)
    }

    /// The string's UTF-8, or `None` if it has escapes and is not valid JSON.
    #[inline]
    pub(crate) fn bytes(self) -> Option<Cow<'a, [u8]>> {
        if self.escaped {
            unescape(self.quoted).map(Cow::Owned)
        } else {
            Some(Cow::Borrowed(&self.quoted[1..self.quoted.len() - 1]))
        }
    }
}

#[cold]
fn unescape(quoted: &[u8]) -> Option<Vec<u8>> {
    serde_json::from_str(&String::from_utf8_lossy(quoted)).ok().map(String::into_bytes)
}

/// Steps over white space and then `byte`, if that is next.
#[inline]
pub(super) fn eat(text: &[u8], byte: u8) -> Option<&[u8]> {
    text.trim_ascii_start().strip_prefix(&[byte])
}

/// Reads the string with which `text` starts.
#[inline]
pub(super) fn string(text: &[u8]) -> Option<(Text<'_>, &[u8])> {
    text.strip_prefix(b"\"")?;
    let (mut at, mut escaped) = (1, false);
    loop {
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            let (quoted, rest) = text.split_at(at + 1);
            return Some((Text { quoted, escaped }, rest));
        }
        escaped = true;
        at += 2;
    }
}

/// Steps over one value.
pub(super) fn value(text: &[u8]) -> Option<&[u8]> {
    match text {
        [b'"', ..] => Some(string(text)?.1),
        [b'{' | b'[', rest @ ..] => { Nesting::OPENED }.follow(rest),
        _ => scalar(text),
    }
}

fn scalar(text: &[u8]) -> Option<&[u8]> {
    let belongs = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
    let length = text.iter().take_while(belongs).count();
    (length > 0).then(|| &text[length..])
}
