//! Stepping over JSON text. Each function takes the text from some point to the end of the
//! document, and returns what is left after its step.

use std::borrow::Cow;

use memchr::{memchr, memchr2};

/// Why a step could not be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    Malformed,
    OutOfFuel,
}

/// The number of strings, escapes and other bytes that may still be visited one at a time.
#[derive(Clone, Copy)]
pub(super) struct Fuel(pub(super) usize);

impl Fuel {
    pub(super) const UNLIMITED: Self = Self(usize::MAX);

    fn burn(&mut self) -> Result<(), Stop> {
        self.0 = self.0.checked_sub(1).ok_or(Stop::OutOfFuel)?;
        Ok(())
    }
}

/// A string as it is written, without its quotes.
#[derive(Clone, Copy)]
pub(crate) struct Text<'a> {
    written: &'a [u8],
    escaped: bool,
}

impl<'a> Text<'a> {
    #[inline]
    pub(crate) fn is(self, other: &[u8]) -> bool {
        if self.escaped {
            // No escape is longer than six bytes for each byte that it stands for.
            self.written.len() <= other.len() * 6 && self.bytes().is_some_and(|it| *it == *other)
        } else {
            self.written == other
        }
    }

    /// The string's UTF-8, or `None` if an escape is invalid.
    #[inline]
    pub(crate) fn bytes(self) -> Option<Cow<'a, [u8]>> {
        if self.escaped {
            unescape(self.written).map(Cow::Owned)
        } else {
            Some(Cow::Borrowed(self.written))
        }
    }
}

/// Steps over white space and then `byte`, if that is next.
#[inline]
pub(super) fn eat(text: &[u8], byte: u8) -> Option<&[u8]> {
    text.strip_prefix(&[byte]).or_else(|| text.trim_ascii_start().strip_prefix(&[byte]))
}

/// Reads a string whose opening quote has been eaten.
#[inline]
pub(super) fn string<'a>(text: &'a [u8], fuel: &mut Fuel) -> Result<(Text<'a>, &'a [u8]), Stop> {
    let mut at = 0;
    let mut escaped = false;
    loop {
        fuel.burn()?;
        at += text.get(at..).and_then(quote_or_backslash).ok_or(Stop::Malformed)?;
        if text[at] == b'"' {
            return Ok((Text { written: &text[..at], escaped }, &text[at + 1..]));
        }
        escaped = true;
        at += 2;
    }
}

/// Names and keys are short, and arithmetic on one word ends them before a search has started.
#[inline]
fn quote_or_backslash(text: &[u8]) -> Option<usize> {
    const ONES: u128 = u128::MAX / 0xff;
    if let Some(&start) = text.first_chunk() {
        // The lowest bit that this sets is in the first byte that equals `byte`.
        let mark = |byte: u8| {
            let zeroed = u128::from_le_bytes(start) ^ (ONES * u128::from(byte));
            zeroed.wrapping_sub(ONES) & !zeroed & (ONES << 7)
        };
        let marks = mark(b'"') | mark(b'\\');
        if marks != 0 {
            return Some(marks.trailing_zeros() as usize / 8);
        }
    }
    memchr2(b'"', b'\\', text)
}

/// Steps over one value. Brackets are counted, not matched: the server validates the request.
pub(super) fn value<'a>(text: &'a [u8], fuel: &mut Fuel) -> Result<&'a [u8], Stop> {
    let mut rest = match text {
        [b'"', rest @ ..] => return Ok(string(rest, fuel)?.1),
        [b'{' | b'[', rest @ ..] => rest,
        _ => return scalar(text),
    };
    let mut depth = 1_usize;
    while depth > 0 {
        fuel.burn()?;
        let (byte, after) = rest.split_first().ok_or(Stop::Malformed)?;
        rest = after;
        match byte {
            b'"' => rest = string(rest, fuel)?.1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
    }
    Ok(rest)
}

fn scalar(text: &[u8]) -> Result<&[u8], Stop> {
    let belongs = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
    match text.iter().take_while(belongs).count() {
        0 => Err(Stop::Malformed),
        length => Ok(&text[length..]),
    }
}

#[cold]
fn unescape(mut written: &[u8]) -> Option<Vec<u8>> {
    let mut plain = Vec::with_capacity(written.len());
    while let Some(at) = memchr(b'\\', written) {
        plain.extend_from_slice(&written[..at]);
        let (character, rest) = escape(&written[at + 1..])?;
        plain.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        written = rest;
    }
    plain.extend_from_slice(written);
    Some(plain)
}

/// Reads what follows a backslash.
fn escape(text: &[u8]) -> Option<(char, &[u8])> {
    let (letter, rest) = text.split_first()?;
    let character = match letter {
        b'"' | b'\\' | b'/' => char::from(*letter),
        b'b' => '\u{8}',
        b'f' => '\u{c}',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        b'u' => {
            let (first, rest) = code_unit(rest)?;
            if let Some(character) = char::from_u32(first.into()) {
                return Some((character, rest));
            }
            let (second, rest) = code_unit(rest.strip_prefix(b"\\u")?)?;
            return Some((char::decode_utf16([first, second]).next()?.ok()?, rest));
        }
        _ => return None,
    };
    Some((character, rest))
}

fn code_unit(text: &[u8]) -> Option<(u16, &[u8])> {
    let (digits, rest) = text.split_first_chunk::<4>()?;
    let unit = digits
        .iter()
        .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))?;
    Some((unit, rest))
}
