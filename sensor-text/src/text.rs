//! Turns bytes into text: files as editors save them, and names that need not be UTF-8.

use std::{borrow::Cow, fmt::Write as _};

#[derive(Debug, thiserror::Error)]
#[error("the text is not valid {encoding}; save the file as UTF-8")]
pub struct Undecodable {
    pub line: u64,
    encoding: &'static str,
}

impl Undecodable {
    fn after(valid: impl Iterator<Item = u8>, encoding: &'static str) -> Self {
        Self { line: 1 + valid.filter(|byte| *byte == b'\n').count() as u64, encoding }
    }
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Undecodable> {
    match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // Every format that we read begins with an ASCII character.
        [1..=0xFF, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0xFF, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>, Undecodable> {
    str::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
        Undecodable::after(bytes.iter().copied().take(error.valid_up_to()), "UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>, Undecodable> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| Undecodable::after(text.bytes(), "UTF-16"))?);
    }
    if odd.is_empty() { Ok(text.into()) } else { Err(Undecodable::after(text.bytes(), "UTF-16")) }
}

/// A name as text, without loss: a byte that is not UTF-8 becomes `\xNN`, and so does a backslash
/// that could be taken for the start of one.
pub fn lossless(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace(r"\x", r"\x5cx"));
        for byte in chunk.invalid() {
            let _ = write!(text, r"\x{byte:02x}");
        }
    }
    text
}

/// [`lossless`] for a path.
pub fn path(path: &std::path::Path) -> String {
    lossless(path.as_os_str().as_encoded_bytes())
}

/// Whether a terminal would obey it, a log reader take it for the end of a line, or XML refuse it.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// Text from outside, for one line of a terminal or a report.
pub fn visible(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        if is_unsafe(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// The start of a text: as many whole characters as fit in `max_bytes`.
pub fn start(text: &str, max_bytes: usize) -> &str {
    text.get(..text.floor_char_boundary(max_bytes)).unwrap_or_default()
}

/// [`visible`], with `…` in the place of whatever follows the first `max_characters`.
pub fn visible_start(text: &str, max_characters: usize) -> String {
    let text = visible(text);
    let mut characters = text.chars();
    let mut shown: String = characters.by_ref().take(max_characters).collect();
    if characters.next().is_some() {
        shown.push('…');
    }
    shown
}

/// One line of JSON. Beyond what JSON demands, it escapes the characters that a terminal would
/// obey or a log reader would take for the end of a line.
#[expect(
    clippy::expect_used,
    reason = "our types have only text for keys and paths, so they serialise"
)]
pub fn json_line(value: &impl serde::Serialize) -> String {
    harmless(&serde_json::to_string(value).expect("our types serialise")) + "\n"
}

/// The same, indented.
#[expect(
    clippy::expect_used,
    reason = "our types have only text for keys and paths, so they serialise"
)]
pub fn json_pretty(value: &impl serde::Serialize) -> String {
    harmless(&serde_json::to_string_pretty(value).expect("our types serialise")) + "\n"
}

/// The same JSON, with every such character escaped. Those below a space can only be its layout.
pub fn harmless(json: &str) -> String {
    let mut text = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        if c > ' ' && is_unsafe(c) {
            let _ = write!(text, r"\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn restore(text: &str) -> Vec<u8> {
        let mut pieces = text.split(r"\x");
        let mut bytes = pieces.next().unwrap().as_bytes().to_vec();
        for piece in pieces {
            let (digits, rest) = piece.split_at_checked(2).unwrap();
            bytes.push(u8::from_str_radix(digits, 16).unwrap());
            bytes.extend(rest.bytes());
        }
        bytes
    }

    #[test]
    fn a_text_is_cut_between_characters() {
        assert_eq!([0, 1, 2, 3, 9].map(|max| start("aéb", max)), ["", "a", "a", "aé", "aéb"]);
        assert_eq!([2, 3].map(|max| visible_start("aéb", max)), ["aé…", "aéb"]);
    }

    #[test]
    fn plain_names_are_unchanged_and_other_bytes_are_escaped() {
        assert_eq!(lossless("/tmp/é \\n".as_bytes()), "/tmp/é \\n");
        assert_eq!(lossless(b"/tmp/\xff"), r"/tmp/\xff");
        assert_eq!(lossless(br"/tmp/\xff"), r"/tmp/\x5cxff");
    }

    #[test]
    fn no_name_can_break_a_line_or_steer_a_terminal() {
        let line = json_line(&"é\n\x1b[2J\u{9b}\u{2028}");
        assert_eq!(line, concat!(r#""é\n\u001b[2J\u009b\u2028""#, "\n"));
    }

    #[test]
    fn an_undecodable_file_names_its_line() {
        assert_eq!(decode(b"a\nb\ncaf\xe9\n").unwrap_err().line, 3);
        assert_eq!(decode(b"\xff\xfea\0\n\0\0\xd8").unwrap_err().line, 2);
    }

    proptest! {
        #![proptest_config(testbed::seeded())]

        #[test]
        fn every_name_can_be_restored(bytes in prop::collection::vec(
            prop_oneof![any::<u8>(), Just(b'\\'), Just(b'x')], 0..24,
        )) {
            prop_assert_eq!(restore(&lossless(&bytes)), bytes);
        }
    }
}
