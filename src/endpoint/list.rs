//! Splitting a list of addresses as people write it: plain, JSON or YAML.

use std::iter::Peekable;

use crate::text::{bare, trim};

/// The text without comments, YAML's list markers and JSON's escapes of `/`.
pub(super) fn without_markup(text: &str) -> String {
    let lines = || text.split(['\n', '\r']).map(|line| trim(without_comment(line)));
    let is_yaml = lines().any(|line| yaml_item(line).is_some());
    let mut plain = String::with_capacity(text.len() + 1);
    for line in lines().filter(|&line| !(is_yaml && line == "---")) {
        plain.extend([yaml_item(line).unwrap_or(line), "\n"]);
    }
    plain.replace("\\/", "/")
}

/// The entries of a list that has no markup left. `is_ipv6` tells `[::1]` from an array.
pub(super) fn entries(text: &str, is_ipv6: fn(&str) -> bool) -> impl Iterator<Item = &str> {
    let text = bare(text);
    let array = text.strip_circumfix('[', ']');
    let array = array.filter(|inside| !inside.split(']').next().is_some_and(is_ipv6));
    let parts = array.unwrap_or(text).split([',', ';', '\n']).map(bare);
    parts.flat_map(|part| {
        // A dash between words is a range or a remark, so the part stays whole and is refused.
        // So does a line of nginx's or HAProxy's, whose keywords would pass for hosts.
        let stays_whole =
            part.split_whitespace().any(|word| word == "-") || part.starts_with("server ");
        let words = part.split(move |c: char| c.is_whitespace() && !stays_whole);
        words.map(bare).filter(|word| !word.is_empty())
    })
}

/// If `word` starts an attribute, its name and its value, which may be among the next words:
/// `weight=3`, `weight = 3` or `weight 3`.
pub(super) fn attribute<'a>(
    word: &'a str,
    rest: &mut Peekable<impl Iterator<Item = &'a str>>,
) -> Option<(&'a str, &'a str)> {
    let (name, value) = match word.split_once('=') {
        Some((name, _)) if name.contains(['/', ':']) => return None,
        Some(pair) => pair,
        None => match rest.next_if(|next| next.starts_with('=')) {
            Some(next) => (word, &next[1..]),
            None if word.eq_ignore_ascii_case("weight") && rest.peek().is_some() => (word, ""),
            None => return None,
        },
    };
    let value = if value.is_empty() { rest.next().unwrap_or_default() } else { value };
    Some((name, bare(value)))
}

/// A `#` inside a word is a URL's fragment, which is refused later.
fn without_comment(line: &str) -> &str {
    let line = trim(line);
    let is_boundary = |c: char| c.is_whitespace() || matches!(c, ',' | ';');
    let mut marks = line.match_indices('#').map(|(at, _)| &line[..at]);
    marks.find(|before| before.is_empty() || before.ends_with(is_boundary)).unwrap_or(line)
}

fn yaml_item(line: &str) -> Option<&str> {
    line.strip_prefix('-').filter(|item| item.starts_with(char::is_whitespace))
}
