//! Stepping over JSON text. Each function takes the text from some point to the end of the
//! document, and returns what is left after its step. It returns `None` if the text is malformed
//! or the steps have run out.

use std::borrow::Cow;

use memchr::memchr2;

/// How many more steps a scan may take. A string is one step whatever its length, and so is each
/// escape in it and each byte outside a string.
#[derive(Clone, Copy)]
pub(super) struct StepLimit(pub(super) usize);

impl StepLimit {
    pub(super) const NONE: Self = Self(usize::MAX);

    fn step(&mut self) -> Option<()> {
        self.0 = self.0.checked_sub(1)?;
        Some(())
    }

    pub(super) fn is_reached(self) -> bool {
        self.0 == 0
    }
}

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
pub(super) fn string<'a>(text: &'a [u8], limit: &mut StepLimit) -> Option<(Text<'a>, &'a [u8])> {
    text.strip_prefix(b"\"")?;
    let (mut at, mut escaped) = (1, false);
    loop {
        limit.step()?;
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            let (quoted, rest) = text.split_at(at + 1);
            return Some((Text { quoted, escaped }, rest));
        }
        escaped = true;
        at += 2;
    }
}

/// Steps over one value. Brackets are counted, not matched: the server validates the request.
pub(super) fn value<'a>(text: &'a [u8], limit: &mut StepLimit) -> Option<&'a [u8]> {
    let mut rest = match text {
        [b'"', ..] => return Some(string(text, limit)?.1),
        [b'{' | b'[', rest @ ..] => rest,
        _ => return scalar(text),
    };
    let mut depth = 1_usize;
    while depth > 0 {
        limit.step()?;
        let (byte, mut after) = rest.split_first()?;
        match byte {
            b'"' => after = string(rest, limit)?.1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        rest = after;
    }
    Some(rest)
}

fn scalar(text: &[u8]) -> Option<&[u8]> {
    let belongs = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
    let length = text.iter().take_while(belongs).count();
    (length > 0).then(|| &text[length..])
}
