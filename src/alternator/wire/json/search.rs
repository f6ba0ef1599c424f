//! Finding members without walking over all of a large document.
//!
//! A look-up tries the document's end, then walks a little way from the start, and then searches
//! the text for the name. Only if that leaves a doubt does it walk the rest.

use memchr::memmem;

use super::scan::{Fuel, Stop, eat};
use super::{Cursor, Json, Members, State};

/// How far a look-up walks. A walk crosses a long string at vector speed, but an item of
/// thousands of small attributes one byte at a time.
pub(super) const WALK: Fuel = Fuel(1024);

/// Most large requests owe their size to one value, and all else lies this near to either end.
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
            found = names.map(|name| end.last_spelt(name).filter(|value| value.is_at_depth(1)));
        }
        if enough(&found) || self.walk(WALK, names, &mut found, &enough) {
            return found;
        }
        let mut is_in_doubt = false;
        for (slot, name) in names.into_iter().enumerate() {
            if found[slot].is_none() && !enough(&found) {
                let last = self.last_spelt(name);
                found[slot] = last.filter(|value| value.is_at_depth(1));
                is_in_doubt |= last.is_some() && found[slot].is_none();
            }
        }
        if !enough(&found) && (is_in_doubt || self.may_hide_a_parameter()) {
            self.walk(Fuel::UNLIMITED, names, &mut found, &enough);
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
        let mut found = self.spelt(&quoted);
        match (found.next(), found.next()) {
            (Some(only), None) => Some(only),
            _ => self.get(name),
        }
    }

    /// A member of any parameter, if the document is large and has one by this name near its end.
    pub(crate) fn closing_attribute(self, name: &[u8]) -> Option<Json<'a>> {
        self.end()?.spelt(&quoted(name)).find(|value| value.is_at_depth(2))
    }

    fn end(self) -> Option<Json<'a>> {
        (self.0.len() >= LARGE_BYTES).then(|| Self(&self.0[self.0.len() - END_BYTES..]))
    }

    /// Adds to `found`, and says whether the fuel lasted.
    #[inline]
    fn walk<const N: usize>(
        self,
        fuel: Fuel,
        names: [&[u8]; N],
        found: &mut Found<'a, N>,
        enough: impl Fn(&Found<'a, N>) -> bool,
    ) -> bool {
        let mut members = self.members();
        members.0.fuel = fuel;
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
        !matches!(members.0.state, State::Stopped(Stop::OutOfFuel))
    }

    /// The values of the members, at any depth, whose name is written exactly as `quoted`.
    fn spelt(self, quoted: &[u8]) -> impl Iterator<Item = Json<'a>> {
        let text = self.0;
        memmem::find_iter(text, quoted)
            .filter(|&at| matches!(text[..at].trim_ascii_end().last(), Some(b'{' | b',')))
            .filter_map(|at| eat(&text[at + quoted.len()..], b':').map(Json::new))
    }

    fn last_spelt(self, name: &[u8]) -> Option<Json<'a>> {
        self.spelt(&quoted(name)).last()
    }

    /// Only an escape can hide a name, and parameters' names lie from U+0040 to U+007F.
    fn may_hide_a_parameter(self) -> bool {
        memmem::find_iter(self.0, br"\u00")
            .any(|at| matches!(self.0.get(at + 4), Some(b'4'..=b'7')))
    }

    /// Whether this value lies within exactly `depth` objects and no array, by what follows it.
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
    let mut members = Members(Cursor { state, close: b'}', fuel: Fuel::UNLIMITED });
    members.by_ref().for_each(drop);
    match members.0.state {
        State::Closed(rest) => Some(rest),
        _ => None,
    }
}
