//! Values that are written as fixed words, and suggestions for misspelt words.

/// A value that is written as one of a few words, in any letter case.
pub trait Keyword: Copy + PartialEq + 'static {
    /// What the word is, for messages.
    const KIND: &'static str;
    /// Each value's own spelling first; later ones are accepted too.
    const WORDS: &'static [(&'static str, Self)];

    fn word(self) -> &'static str {
        Self::WORDS.iter().find(|(_, value)| *value == self).map_or("", |(word, _)| word)
    }

    fn from_word(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let found = Self::WORDS.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<_> = Self::WORDS.iter().map(|(word, _)| *word).collect();
            unknown(Self::KIND, text, &words)
        })
    }
}

/// The known word that `found` is likely a misspelling of.
pub fn nearest<'a>(found: &str, known: &[&'a str]) -> Option<&'a str> {
    let lower = found.to_lowercase();
    (known.iter().map(|word| (strsim::jaro_winkler(&lower, &word.to_lowercase()), *word)))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, word)| word)
}

/// The complaint about an unknown word, with the nearest known one if any is near.
pub fn unknown(kind: &str, found: &str, known: &[&str]) -> String {
    let nearest = nearest(found, known);
    let found = found.escape_debug();
    match nearest {
        Some(word) => format!("unknown {kind} `{found}`; did you mean `{word}`?"),
        None => format!("unknown {kind} `{found}`; expected one of: {}", known.join(", ")),
    }
}

impl Keyword for bool {
    const KIND: &'static str = "truth value";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("true", true),
        ("false", false),
        ("yes", true),
        ("no", false),
        ("on", true),
        ("off", false),
    ];
}
