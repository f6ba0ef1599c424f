//! The little of DynamoDB's expression language that routing and retry safety need.

use std::iter::Peekable;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token<'a> {
    /// An attribute, a `#placeholder` for one, a keyword, a function or a list index.
    Word(&'a [u8]),
    /// A `:placeholder` for a supplied value.
    Supplied(&'a [u8]),
    Symbol(u8),
}

fn tokens(mut text: &[u8]) -> impl Iterator<Item = Token<'_>> {
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    std::iter::from_fn(move || {
        text = text.trim_ascii_start();
        let (&first, rest) = text.split_first()?;
        if !in_word(&first) && !matches!(first, b'#' | b':') {
            text = rest;
            return Some(Token::Symbol(first));
        }
        let word;
        (word, text) = text.split_at(1 + rest.iter().take_while(|byte| in_word(byte)).count());
        Some(if first == b':' { Token::Supplied(word) } else { Token::Word(word) })
    })
}

/// Each `attribute = :value` of a key condition, whichever way round it is written.
pub(super) fn equalities(condition: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    use Token::{Supplied, Symbol, Word};
    let mut window = [Symbol(b' '); 3];
    tokens(condition).filter_map(move |token| {
        window = [window[1], window[2], token];
        match window {
            [Word(name), Symbol(b'='), Supplied(value)]
            | [Supplied(value), Symbol(b'='), Word(name)] => Some((name, value)),
            _ => None,
        }
    })
}

/// Whether an update expression only sets supplied values and removes top-level attributes.
pub(super) fn is_constant_update(expression: &[u8]) -> bool {
    let mut update = Update(tokens(expression).peekable());
    while let Some(keyword) = update.0.next() {
        let action = match keyword {
            Token::Word(word) if word.eq_ignore_ascii_case(b"SET") => Update::assignment,
            Token::Word(word) if word.eq_ignore_ascii_case(b"REMOVE") => Update::name,
            _ => return false,
        };
        loop {
            if !action(&mut update) {
                return false;
            }
            if !update.symbol(b',') {
                break;
            }
        }
    }
    true
}

/// Recognises the parts of a constant update. Each method says whether its part was next.
struct Update<I: Iterator>(Peekable<I>);

impl<'a, I: Iterator<Item = Token<'a>>> Update<I> {
    fn assignment(&mut self) -> bool {
        self.target() && self.symbol(b'=') && matches!(self.0.next(), Some(Token::Supplied(_)))
    }

    /// A path that ends in a name. Setting an index beyond a list's end appends, each time.
    fn target(&mut self) -> bool {
        while self.name() {
            let mut indexed = false;
            while self.symbol(b'[') {
                if !(self.name() && self.symbol(b']')) {
                    return false;
                }
                indexed = true;
            }
            if !self.symbol(b'.') {
                return !indexed;
            }
        }
        false
    }

    fn name(&mut self) -> bool {
        const KEYWORDS: [&[u8]; 4] = [b"SET", b"REMOVE", b"ADD", b"DELETE"];
        matches!(self.0.next(), Some(Token::Word(word))
            if !KEYWORDS.iter().any(|keyword| word.eq_ignore_ascii_case(keyword)))
    }

    fn symbol(&mut self, symbol: u8) -> bool {
        self.0.next_if_eq(&Token::Symbol(symbol)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::alternator::fixtures::seeded;

    const CONSTANT: &[&str] = &[
        "SET a = :v",
        "SET #add = :add , address = :delete",
        "SET a . #b = :v",
        "SET a [ 0 ] . b = :v",
        "REMOVE a , #b",
        "REMOVE added",
    ];

    const CHANGING: &[&str] = &[
        "ADD a :v",
        "DELETE a :v",
        "SET a = a + :v",
        "SET a = :v - a",
        "SET a = :v + :w",
        "SET a = b",
        "SET a = list_append ( a , :v )",
        "SET a = if_not_exists ( a , :v )",
        "SET a [ 9 ] = :v",
        "REMOVE a [ 0 ]",
        "REMOVE a . b",
        "REMOVE a , ADD",
        "SET a = :v ,",
        "MULTIPLY a :v",
    ];

    /// Rewrites an expression in random case, with random white space wherever it is optional.
    fn restyle(expression: &str, seed: u64) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut text = Vec::new();
        for word in expression.split(' ') {
            let joins = |byte: &u8| byte.is_ascii_alphanumeric();
            let needed =
                text.last().is_some_and(joins) && word.as_bytes().first().is_some_and(joins);
            let spaces = random.usize(usize::from(needed)..3);
            text.extend((0..spaces).map(|_| b" \t\r\n"[random.usize(..4)]));
            text.extend(word.bytes().map(
                |it| {
                    if random.bool() { it.to_ascii_lowercase() } else { it }
                },
            ));
        }
        text
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn constant_updates_are_recognised_in_any_case_and_spacing(
            clauses in prop::collection::vec(select(CONSTANT), 1..3),
            style: u64,
        ) {
            prop_assert!(is_constant_update(&restyle(&clauses.join(" "), style)));
        }

        #[test]
        fn one_changing_clause_spoils_an_update(
            constant in select(CONSTANT),
            changing in select(CHANGING),
            style: u64,
        ) {
            for clauses in [["", changing], [constant, changing], [changing, constant]] {
                let update = clauses.join(" ");
                prop_assert!(!is_constant_update(&restyle(&update, style)), "{update}");
            }
        }

        #[test]
        fn every_token_consumes_input(text: Vec<u8>) {
            prop_assert!(tokens(&text).count() <= text.len());
            prop_assert!(!is_constant_update(&[&text[..], b"+"].concat()));
        }
    }

    #[test]
    fn only_equalities_are_found_in_a_key_condition() {
        let found: Vec<_> = equalities(b"(s>=:a) and :b<=s AND(#p=:c)and :d = q").collect();
        assert_eq!(found, [(&b"#p"[..], &b":c"[..]), (b"q", b":d")]);
    }

    /// Quadratic work on these would not finish.
    #[test]
    fn a_huge_expression_is_read_without_allocating() {
        for (piece, is_constant) in [("a=:v,", true), (" ", true), ("a.", true), ("(", false)] {
            let update = format!("SET {}a=:v", piece.repeat(1 << 19));
            let heap = allocation_counter::measure(|| {
                assert_eq!(is_constant_update(update.as_bytes()), is_constant, "{piece}");
                assert!(equalities(update.as_bytes()).count() < update.len());
            });
            assert_eq!(heap.count_total, 0, "{piece}");
        }
    }
}
