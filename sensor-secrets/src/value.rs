//! Tells a secret from a placeholder, a reference to one, or a piece of a program.

use std::sync::LazyLock;

use serde::Deserialize;

use crate::pattern::Pattern;

/// What people write where a secret is to go.
static PLACEHOLDER: LazyLock<Pattern> = LazyLock::new(|| {
    let words = "example|change[_-]?(?:me|this|it)|placeholder|replace[_-]?(?:me|this|with)|redacted|dummy|sample";
    format!(r"(?i){words}|^(?:your|insert|enter)[_ -]|[_-]here$|x{{6}}|\*{{3}}|\.{{3}}").into()
});
/// A variable, a template, a path or an address: it says where the secret is.
static REFERENCE: LazyLock<Pattern> = LazyLock::new(|| {
    let variable = r"\$[{(]|^\$(?:[A-Z0-9_]+|[a-z0-9_]+)(?:$|[.:/\[])|^\$\w+->|^%\w+%$|^%s|%\(\w+\)s|\{\{|^\{\w*\}$|^<.*>$|^@\w+@$|^__\w+__$";
    let path = r"^(?:~|\.{1,2})/|^/(?:[a-z0-9_.-]+/)+[\w.-]*$|^[a-z][a-z0-9+.-]*://|^(?:arn|env|file|vault):";
    format!("{variable}|{path}|^(?i:true|false|null|none|required|optional)$").into()
});

/// What a rule's secret has to look like.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Value {
    #[default]
    Token,
    Random,
    Password,
    Any,
}

fn has_variety(value: &[u8]) -> bool {
    let needed = (value.len() / 2).min(8);
    let mut seen = Vec::with_capacity(needed);
    for byte in value {
        if seen.len() < needed && !seen.contains(byte) {
            seen.push(*byte);
        }
    }
    seen.len() == needed
}

/// Whether letters could be a word of a name: they can be spoken, and are not all hex digits.
fn is_word(letters: &[u8]) -> bool {
    let is_vowel = |byte: &u8| b"aeiouy".contains(&byte.to_ascii_lowercase());
    letters.len() >= 3
        && letters.iter().any(is_vowel)
        && letters.split(is_vowel).all(|consonants| consonants.len() <= 3)
        && !letters.iter().all(u8::is_ascii_hexdigit)
}

/// Whether it is not a name such as `settings.OAUTH2_TOKEN` or `sha256WithRsa`.
fn looks_random(value: &[u8]) -> bool {
    let count = |is: fn(&u8) -> bool| value.iter().filter(|byte| is(byte)).count();
    let is_same_word = |a: &u8, b: &u8| {
        (a.is_ascii_alphabetic() && b.is_ascii_lowercase())
            || (a.is_ascii_uppercase() && b.is_ascii_uppercase())
    };
    let in_words: usize =
        value.chunk_by(is_same_word).filter(|it| is_word(it)).map(<[u8]>::len).sum();
    let numbers = value.split(|byte| !byte.is_ascii_digit()).filter(|it| !it.is_empty()).count();
    let is_mixed = numbers > 0 || (value.len() >= 20 && count(u8::is_ascii_uppercase) >= 4);
    let letters = count(u8::is_ascii_alphabetic);
    letters > 0 && is_mixed && (numbers >= 4 || 5 * in_words < 3 * count(u8::is_ascii_alphanumeric))
}

/// People choose passwords of words, and then add digits or signs.
fn looks_like_password(value: &[u8]) -> bool {
    let has = |is: fn(&u8) -> bool| value.iter().any(is);
    let has_sign = value.iter().skip(1).any(|byte| b"!@#$%^&*".contains(byte));
    let is_field = [&b"self."[..], b"this."].iter().any(|start| value.starts_with(start));
    let is_variable = value.starts_with(b"$") && !has_sign && !looks_random(value);
    has(u8::is_ascii_alphabetic)
        && (has(u8::is_ascii_digit) || has_sign)
        && !is_field
        && !is_variable
}

impl Value {
    /// Whether the rule goes by a name alone, and so would find too much in programs and manuals.
    pub fn is_loose(self) -> bool {
        matches!(self, Self::Random | Self::Password)
    }

    pub fn accepts(self, value: &[u8]) -> bool {
        let fits = match self {
            Self::Random => has_variety(value) && looks_random(value),
            Self::Password => has_variety(value) && looks_like_password(value),
            Self::Token | Self::Any => true,
        };
        fits && !PLACEHOLDER.regex().is_match(value)
            && (self == Self::Token || !REFERENCE.regex().is_match(value))
    }
}
