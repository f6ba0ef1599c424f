//! Removing what editors and files leave around the text that a person meant.

const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];

/// A byte-order mark comes along when the text was read from a file.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// Also removes one pair of quotes, if it encloses the whole text.
pub(crate) fn bare(text: &str) -> &str {
    let text = trim(text);
    let inside = QUOTES.iter().find_map(|&(open, close)| {
        text.strip_circumfix(open, close).filter(|inside| !inside.contains(close))
    });
    inside.map_or(text, trim)
}
