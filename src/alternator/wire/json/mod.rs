//! A skimmer that finds a few values in a JSON document and reads no more of it than it must.

mod nesting;
mod scan;
mod search;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(super) use scan::Text;
use scan::eat;
pub(super) use search::Found;

/// A value that has not been read yet: the text from its first byte to the end of the document.
#[derive(Clone, Copy)]
pub(super) struct Json<'a>(&'a [u8]);

impl<'a> Json<'a> {
    pub(super) fn new(text: &'a [u8]) -> Self {
        Self(text.trim_ascii_start())
    }

    /// The contents of a string.
    #[inline]
    pub(super) fn string(self) -> Option<Cow<'a, [u8]>> {
        scan::string(self.0)?.0.bytes()
    }

    /// Whether this is `null`, `""` or `{}`, which the server takes as a parameter left out.
    pub(super) fn is_blank(self) -> bool {
        self.0.starts_with(b"null")
            || self.0.starts_with(b"\"\"")
            || eat(self.0, b'{').is_some_and(|inside| eat(inside, b'}').is_some())
    }

    pub(super) fn members(self) -> Members<'a> {
        Members(Cursor::open(self.0, b'{', b'}'))
    }

    pub(super) fn elements(self) -> Elements<'a> {
        Elements { array: self, cursor: Cursor::open(self.0, b'[', b']') }
    }

    pub(super) fn get(self, name: &[u8]) -> Option<Json<'a>> {
        self.members().find(|(written, _)| written.is(name)).map(|(_, value)| value)
    }
}

/// An object's members. A value is stepped over only when the next member is asked for.
pub(super) struct Members<'a>(Cursor<'a>);

impl<'a> Members<'a> {
    /// Saves a second pass over the present value, if it is the array that `read` has finished.
    pub(super) fn step_over(&mut self, read: Elements<'a>) {
        if let (State::OnValue(value), State::Closed(rest)) = (&self.0.state, read.cursor.state)
            && value.len() == read.array.0.len()
        {
            self.0.state = State::AfterValue(rest);
        }
    }

    /// Whether the object is well formed and `test` holds for each of its members.
    pub(super) fn all_pass(mut self, mut test: impl FnMut(Text<'a>, Json<'a>) -> bool) -> bool {
        self.all(|(name, value)| test(name, value)) && matches!(self.0.state, State::Closed(_))
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = (Text<'a>, Json<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let text = self.0.advance()?;
        let (name, rest) = scan::string(text.trim_ascii_start())?;
        Some((name, self.0.stand_on(eat(rest, b':')?)))
    }
}

pub(super) struct Elements<'a> {
    array: Json<'a>,
    cursor: Cursor<'a>,
}

impl<'a> Iterator for Elements<'a> {
    type Item = Json<'a>;

    fn next(&mut self) -> Option<Json<'a>> {
        self.cursor.advance().map(|text| self.cursor.stand_on(text))
    }
}

/// A position inside an object or an array.
struct Cursor<'a> {
    state: State<'a>,
    close: u8,
}

/// Each variant holds the text from the cursor to the end of the document.
enum State<'a> {
    Opened(&'a [u8]),
    OnValue(&'a [u8]),
    AfterValue(&'a [u8]),
    Closed(&'a [u8]),
    /// The text is malformed.
    Stopped,
}

impl<'a> Cursor<'a> {
    fn open(text: &'a [u8], open: u8, close: u8) -> Self {
        let state = eat(text, open).map_or(State::Stopped, State::Opened);
        Self { state, close }
    }

    /// Returns the start of the next entry. The cursor is left `Stopped`, so it goes no further
    /// unless the caller reads the entry and calls [`stand_on`](Self::stand_on).
    #[inline(always)]
    fn advance(&mut self) -> Option<&'a [u8]> {
        let (rest, next) = match self.state {
            State::Opened(rest) => (rest, Some(rest)),
            State::OnValue(text) => {
                self.state = State::Stopped;
                let rest = scan::value(text)?;
                (rest, eat(rest, b','))
            }
            State::AfterValue(rest) => (rest, eat(rest, b',')),
            State::Closed(_) | State::Stopped => return None,
        };
        let closed = eat(rest, self.close);
        self.state = closed.map_or(State::Stopped, State::Closed);
        next.filter(|_| closed.is_none())
    }

    fn stand_on(&mut self, text: &'a [u8]) -> Json<'a> {
        let value = Json::new(text);
        self.state = State::OnValue(value.0);
        value
    }
}
