//! Other people's text: reading values from it, and keeping it from acting on a terminal or a log.

use std::fmt::Display;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

use super::redacted;

const QUOTED_CHARS: usize = 100;

/// Control characters, and those that hide or reorder the text around them.
pub(super) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// The text with its unprintable characters spelled out as escapes.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// Compact JSON with the same value, and with its unprintable characters as escapes.
pub fn printable_json(json: &str) -> String {
    let mut shown = String::with_capacity(json.len());
    for c in json.chars() {
        if is_unprintable(c) { shown += &format!("\\u{:04x}", u32::from(c)) } else { shown.push(c) }
    }
    shown
}

/// A piece of input, fit to be repeated in an error message: short, inert, and with no private key.
pub fn quoted(text: &str) -> String {
    // Enough is searched to recognise a key that begins in the part that is shown.
    let searched = text.char_indices().nth(3 * QUOTED_CHARS).map_or(text, |(end, _)| &text[..end]);
    let text = &redacted(searched);
    match text.char_indices().nth(QUOTED_CHARS) {
        Some((end, _)) => format!("\"{}...\"", printable(&text[..end])),
        None => format!("\"{}\"", printable(text)),
    }
}

/// Reads a setting through its `FromStr`.
pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(from: D) -> Result<T, D::Error> {
    String::deserialize(from)?.parse().map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_cannot_reach_the_terminal() {
        assert_eq!(printable("a\u{1b}[2J\nb\u{202e}é"), "a\\u{1b}[2J\\nb\\u{202e}é");
        assert_eq!(printable_json("\"\u{9b}é\u{202e}\""), r#""\u009bé\u202e""#);
        assert_eq!(quoted(&"é".repeat(500)).chars().count(), QUOTED_CHARS + 5);
    }
}
