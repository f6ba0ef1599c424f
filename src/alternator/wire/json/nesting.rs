//! Following the brackets of JSON text, 64 bytes at a time.
//!
//! Each kind of character in a block becomes a mask, whose lowest bit stands for the first byte.

use memchr::memchr2;
use wide::u8x64;

const BLOCK: usize = 64;
/// Setting this bit turns a square bracket into the curly one.
const CURLY: u8 = b'{' ^ b'[';

/// A position inside an object or an array. Brackets are counted, not matched: the server
/// validates the request.
pub(super) struct Nesting {
    depth: usize,
    is_in_string: bool,
    /// Whether the next byte follows a backslash that escapes it.
    is_escaped: bool,
}

impl Nesting {
    pub(super) const OPENED: Self = Self { depth: 1, is_in_string: false, is_escaped: false };

    /// Whether the position is directly inside the first bracket, and outside any string.
    pub(super) fn is_outermost(&self) -> bool {
        self.depth == 1 && !self.is_in_string
    }

    /// Moves over `text`. If the first bracket closes in it, returns what follows that.
    pub(super) fn follow<'a>(&mut self, mut text: &'a [u8]) -> Option<&'a [u8]> {
        while let Some((block, rest)) = text.split_first_chunk() {
            let (was_in_string, block) = (self.is_in_string, u8x64::from_array(*block));
            let quotes = self.quotes(block, BLOCK);
            if let Some(end) = self.count_brackets(block, quotes) {
                return Some(&text[end..]);
            }
            text = rest;
            if was_in_string && quotes == 0 && !self.is_escaped {
                // A plain search is several times as fast through a long string.
                text = &text[memchr2(b'"', b'\\', text)?..];
            }
        }
        if text.is_empty() {
            return None;
        }
        let mut padded = [b' '; BLOCK];
        padded[..text.len()].copy_from_slice(text);
        let block = u8x64::from_array(padded);
        let quotes = self.quotes(block, text.len());
        self.count_brackets(block, quotes).map(|end| &text[end..])
    }

    /// The quotes that begin or end a string, among the first `length` bytes.
    #[inline(always)]
    fn quotes(&mut self, block: u8x64, length: usize) -> u64 {
        let mut escaped = u64::from(std::mem::take(&mut self.is_escaped));
        let mut backslashes = mask(block, b'\\') & !escaped;
        while backslashes != 0 {
            let first = backslashes.isolate_lowest_one();
            escaped |= first << 1;
            backslashes &= !(first | first << 1);
            self.is_escaped = first >> (length - 1) == 1;
        }
        mask(block, b'"') & !escaped
    }

    /// Returns the offset after the bracket that closes the first one, if that is in this block.
    #[inline(always)]
    fn count_brackets(&mut self, block: u8x64, quotes: u64) -> Option<usize> {
        // A byte is in a string if an odd number of quotes comes before it.
        let is_odd = [1, 2, 4, 8, 16, 32].iter().fold(quotes, |bits, shift| bits ^ bits << shift);
        let in_string = if self.is_in_string { !is_odd } else { is_odd };
        self.is_in_string = in_string >> (BLOCK - 1) == 1;

        let curly = block | u8x64::splat(CURLY);
        let closing = mask(curly, b'}') & !in_string;
        let mut brackets = closing | mask(curly, b'{') & !in_string;
        while brackets != 0 {
            let offset = brackets.trailing_zeros();
            self.depth = if closing >> offset & 1 == 1 { self.depth - 1 } else { self.depth + 1 };
            if self.depth == 0 {
                return Some(offset as usize + 1);
            }
            brackets &= brackets - 1;
        }
        None
    }
}

#[inline(always)]
fn mask(block: u8x64, byte: u8) -> u64 {
    block.simd_eq(u8x64::splat(byte)).to_bitmask()
}
