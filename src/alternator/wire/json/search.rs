//! Finding members without reading each one that comes before them.

use memchr::memmem;

use super::nesting::Nesting;
use super::scan::eat;
use super::{Cursor, Json, Members, State, Text};

/// How many members are read before a search, which is ten times as fast over many small ones.
pub(super) const FIRST_MEMBERS: usize = 16;

/// How much of a document's end is searched first. Most large requests have one large value, and
/// their other members lie within this distance of the start or the end.
pub(super) const END_BYTES: usize = 1024;
/// Below this size, walking costs no more than trying the end.
pub(super) const LARGE_BYTES: usize = 8 * END_BYTES;

/// What was found for each of several names.
pub(crate) type Found<'a, const N: usize> = [Option<Json<'a>>; N];

impl<'a> Json<'a> {
    /// The named members of the document's outermost object.
    pub(crate) fn parameters<const N: usize>(self, names: [&[u8]; N]) -> Found<'a, N> {
        self.parameters_until(names, |found| found.iter().all(Option::is_some))
    }

    /// Like [`parameters`](Self::parameters), but it stops when it has found `enough`.
    pub(crate) fn parameters_until<const N: usize>(
        self,
        names: [&[u8]; N],
        enough: impl Fn(&Found<'a, N>) -> bool,
    ) -> Found<'a, N> {
        let mut found = [None; N];
        if let Some(end) = self.end() {
            found = names.map(|name| end.last_named(name).filter(|value| value.is_at_depth(1)));
        }
        if enough(&found) {
            return found;
        }
        for (name, value) in self.members() {
            if let Some(slot) = names.iter().position(|wanted| name.is(wanted))
                && found[slot].is_none()
            {
                found[slot] = Some(value);
                if enough(&found) {
                    break;
                }
            }
        }
        found
    }

    /// Like [`get`](Self::get), for a member that a valid request must have. After many
    /// members, a name that occurs only once is therefore that one, and its depth is not checked.
    pub(crate) fn required(self, name: &[u8]) -> Option<Json<'a>> {
        let mut members = self.members();
        let is_wanted = |(written, value): (Text<'a>, _)| written.is(name).then_some(value);
        (members.by_ref().take(FIRST_MEMBERS).find_map(is_wanted))
            .or_else(|| members.search(name))
            // A search misses a name that is written with an escape.
            .or_else(|| members.find_map(is_wanted))
    }

    /// A member of any parameter, if the document is large and has one by this name near its end.
    pub(crate) fn trailing_attribute(self, name: &[u8]) -> Option<Json<'a>> {
        self.end()?.all_named(&quoted(name)).find(|value| value.is_at_depth(2))
    }

    fn end(self) -> Option<Json<'a>> {
        (self.0.len() >= LARGE_BYTES).then(|| Self(&self.0[self.0.len() - END_BYTES..]))
    }

    /// The values of the members, at any depth, whose name is written exactly as `quoted`.
    fn all_named(self, quoted: &[u8]) -> impl Iterator<Item = Json<'a>> {
        let text = self.0;
        memmem::find_iter(text, quoted)
            .filter(|&at| matches!(text[..at].trim_ascii_end().last(), Some(b'{' | b',')))
            .filter_map(|at| eat(&text[at + quoted.len()..], b':').map(Json::new))
    }

    fn last_named(self, name: &[u8]) -> Option<Json<'a>> {
        self.all_named(&quoted(name)).last()
    }

    /// Whether this value lies within exactly `depth` objects and no array. That is so if trailing
    /// `depth` objects after it reaches the end of the document.
    fn is_at_depth(self, depth: usize) -> bool {
        let mut rest = rest_after_object(State::OnValue(self.0));
        for _ in 1..depth {
            let go_on = |rest| State::Opened(eat(rest, b',').unwrap_or(rest));
            rest = rest.map(go_on).and_then(rest_after_object);
        }
        rest.is_some_and(|rest| rest.trim_ascii().is_empty())
    }
}

impl<'a> Members<'a> {
    /// A later member whose name is written without escapes.
    fn search(&self, name: &[u8]) -> Option<Json<'a>> {
        let State::OnValue(text) = self.0.state else { return None };
        if name.contains(&b'"') || name.contains(&b'\\') {
            return None;
        }
        let (mut nesting, mut followed) = (Nesting::OPENED, 0);
        let quoted = quoted(name);
        let mut values = Json(text).all_named(&quoted);
        let first = values.next()?;
        let Some(second) = values.next() else { return Some(first) };
        for value in [first, second].into_iter().chain(values) {
            let start = text.len() - value.0.len();
            if nesting.follow(&text[followed..start]).is_some() {
                break;
            }
            if nesting.is_outermost() {
                return Some(value);
            }
            followed = start;
        }
        None
    }
}

fn quoted(name: &[u8]) -> Vec<u8> {
    [b"\"", name, b"\""].concat()
}

/// Steps over an object's remaining members.
fn rest_after_object(state: State<'_>) -> Option<&[u8]> {
    let mut members = Members(Cursor { state, close: b'}' });
    members.by_ref().for_each(drop);
    match members.0.state {
        State::Closed(rest) => Some(rest),
        _ => None,
    }
}
