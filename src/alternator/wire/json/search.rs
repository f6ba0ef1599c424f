//! Finding members without walking over all of a large document.
//!
//! A look-up tries four ways in turn, and stops at the first that gives a certain answer:
//!
//! 1. It searches the last kilobyte, which finds what follows one large value.
//! 2. It walks from the start for a limited number of steps, which covers every small request.
//! 3. It searches the whole text for the name, which is ten times as fast as walking over
//!    thousands of small attributes.
//! 4. It walks the whole document, if the search found only a nested member of that name, or the
//!    name may be written with an escape.

use memchr::memmem;

use super::scan::{StepLimit, eat};
use super::{Cursor, Json, Members, State};

/// How far a look-up walks. A walk crosses a long string at vector speed, but an item of
/// thousands of small attributes one byte at a time.
pub(super) const WALK: StepLimit = StepLimit(1024);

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
        if enough(&found) || self.walk(WALK, names, &mut found, &enough) {
            return found;
        }
        let mut found_nested = false;
        for (slot, name) in names.into_iter().enumerate() {
            if found[slot].is_none() && !enough(&found) {
                let last = self.last_named(name);
                found[slot] = last.filter(|value| value.is_at_depth(1));
                found_nested |= last.is_some() && found[slot].is_none();
            }
        }
        if !enough(&found) && (found_nested || self.may_hide_a_parameter()) {
            self.walk(StepLimit::NONE, names, &mut found, &enough);
        }
        found
    }

    /// Like [`get`](Self::get), for a member that a valid request must have. In a large object,
    /// a name that occurs only once is therefore that member, and its depth is not checked.
    pub(crate) fn required(self, name: &[u8]) -> Option<Json<'a>> {
        let mut found = [None];
        if self.walk(WALK, [name], &mut found, |[found]| found.is_some()) {
            return found[0];
        }
        let quoted = quoted(name);
        let mut found = self.all_named(&quoted);
        match (found.next(), found.next()) {
            (Some(only), None) => Some(only),
            _ => self.get(name),
        }
    }

    /// A member of any parameter, if the document is large and has one by this name near its end.
    pub(crate) fn trailing_attribute(self, name: &[u8]) -> Option<Json<'a>> {
        self.end()?.all_named(&quoted(name)).find(|value| value.is_at_depth(2))
    }

    fn end(self) -> Option<Json<'a>> {
        (self.0.len() >= LARGE_BYTES).then(|| Self(&self.0[self.0.len() - END_BYTES..]))
    }

    /// Adds to `found`. Returns `false` if the walk was cut short by `limit`.
    #[inline]
    fn walk<const N: usize>(
        self,
        limit: StepLimit,
        names: [&[u8]; N],
        found: &mut Found<'a, N>,
        enough: impl Fn(&Found<'a, N>) -> bool,
    ) -> bool {
        let mut members = self.members();
        members.0.limit = limit;
        for (name, value) in &mut members {
            if let Some(slot) = names.iter().position(|wanted| name.is(wanted))
                && found[slot].is_none()
            {
                found[slot] = Some(value);
                if enough(found) {
                    return true;
                }
            }
        }
        !(matches!(members.0.state, State::Stopped) && members.0.limit.is_reached())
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

    /// Whether a parameter's name may be written with an escape, so that a search would miss it.
    /// Such names consist of letters and `_`, whose escapes run from `\u0040` to `\u007F`.
    fn may_hide_a_parameter(self) -> bool {
        memmem::find_iter(self.0, br"\u00")
            .any(|at| matches!(self.0.get(at + 4), Some(b'4'..=b'7')))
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

fn quoted(name: &[u8]) -> Vec<u8> {
    [b"\"", name, b"\""].concat()
}

/// Steps over an object's remaining members.
fn rest_after_object(state: State<'_>) -> Option<&[u8]> {
    let mut members = Members(Cursor { state, close: b'}', limit: StepLimit::NONE });
    members.by_ref().for_each(drop);
    match members.0.state {
        State::Closed(rest) => Some(rest),
        _ => None,
    }
}
