//! A skimmer that finds a few values in a JSON document and reads no more of it than it must.

mod scan;
mod search;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(super) use scan::Text;
use scan::{Fuel, Stop, eat};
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
        let (text, _) = scan::string(eat(self.0, b'"')?, &mut { Fuel::UNLIMITED }).ok()?;
        text.bytes()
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

    pub(super) fn elements(self) -> impl Iterator<Item = Json<'a>> {
        let mut cursor = Cursor::open(self.0, b'[', b']');
        std::iter::from_fn(move || cursor.advance().map(|text| cursor.stand_on(text)))
    }

    pub(super) fn get(self, name: &[u8]) -> Option<Json<'a>> {
        self.members().named(name)
    }
}

/// An object's members. A value is stepped over only when the next member is asked for.
pub(super) struct Members<'a>(Cursor<'a>);

impl<'a> Members<'a> {
    /// Whether the object is well formed and `test` holds for each of its members.
    pub(super) fn all_pass(mut self, mut test: impl FnMut(Text<'a>, Json<'a>) -> bool) -> bool {
        self.all(|(name, value)| test(name, value)) && matches!(self.0.state, State::Closed(_))
    }

    fn named(&mut self, wanted: &[u8]) -> Option<Json<'a>> {
        self.find(|(name, _)| name.is(wanted)).map(|(_, value)| value)
    }

    #[inline(always)]
    fn read_name(&mut self, text: &'a [u8]) -> Result<(Text<'a>, &'a [u8]), Stop> {
        let (name, rest) = scan::string(eat(text, b'"').ok_or(Stop::Malformed)?, &mut self.0.fuel)?;
        Ok((name, eat(rest, b':').ok_or(Stop::Malformed)?))
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = (Text<'a>, Json<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let text = self.0.advance()?;
        match self.read_name(text) {
            Ok((name, rest)) => Some((name, self.0.stand_on(rest))),
            Err(stop) => self.0.end(State::Stopped(stop)),
        }
    }
}

/// A position inside an object or an array.
struct Cursor<'a> {
    state: State<'a>,
    close: u8,
    fuel: Fuel,
}

#[derive(Clone, Copy)]
enum State<'a> {
    Opened(&'a [u8]),
    OnValue(&'a [u8]),
    Closed(&'a [u8]),
    Stopped(Stop),
}

impl<'a> Cursor<'a> {
    fn open(text: &'a [u8], open: u8, close: u8) -> Self {
        let state = eat(text, open).map_or(State::Stopped(Stop::Malformed), State::Opened);
        Self { state, close, fuel: Fuel::UNLIMITED }
    }

    /// Moves to the start of the next entry.
    #[inline(always)]
    fn advance(&mut self) -> Option<&'a [u8]> {
        let (rest, next) = match self.state {
            State::Opened(rest) => (rest, Some(rest)),
            State::OnValue(text) => match scan::value(text, &mut self.fuel) {
                Ok(rest) => (rest, eat(rest, b',')),
                Err(stop) => return self.end(State::Stopped(stop)),
            },
            State::Closed(_) | State::Stopped(_) => return None,
        };
        match eat(rest, self.close) {
            Some(after) => self.end(State::Closed(after)),
            None => next.or_else(|| self.end(State::Stopped(Stop::Malformed))),
        }
    }

    fn stand_on(&mut self, text: &'a [u8]) -> Json<'a> {
        let value = Json::new(text);
        self.state = State::OnValue(value.0);
        value
    }

    fn end<T>(&mut self, state: State<'a>) -> Option<T> {
        self.state = state;
        None
    }
}
