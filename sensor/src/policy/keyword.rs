//! The fixed words of the policy format, and suggestions for misspelt ones.

use serde::{Serialize, Serializer};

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

pub fn serialize<K: Keyword, S: Serializer>(value: &K, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(value.word())
}

/// What happens to an application that a blocking rule does not list. The strictest is greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// It is learned.
    Discover,
    /// It is reported.
    Monitor,
    /// It is denied.
    Protect,
}

impl Keyword for Mode {
    const KIND: &'static str = "mode";
    const WORDS: &'static [(&'static str, Self)] =
        &[("discover", Self::Discover), ("monitor", Self::Monitor), ("protect", Self::Protect)];
}

impl Mode {
    /// The spelling of NeuVector's API.
    pub fn title(self) -> &'static str {
        match self {
            Self::Discover => "Discover",
            Self::Monitor => "Monitor",
            Self::Protect => "Protect",
        }
    }
}

/// What a rule does. The strictest is greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Behavior {
    MonitorChange,
    BlockWrite,
    BlockAccess,
    /// It is about execs alone, so it competes with no other behavior.
    BlockDrift,
}

impl Keyword for Behavior {
    const KIND: &'static str = "behavior";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("monitor_change", Self::MonitorChange),
        ("block_access", Self::BlockAccess),
        ("block_write", Self::BlockWrite),
        ("block_drift", Self::BlockDrift),
    ];
}

impl Behavior {
    pub fn blocks(self) -> bool {
        self != Self::MonitorChange
    }

    pub fn blocks_opens(self) -> bool {
        matches!(self, Self::BlockWrite | Self::BlockAccess)
    }
}

/// What Discover learns under a rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Learn {
    #[default]
    Applications,
    /// Each with its origin and its script.
    Callers,
    /// For a file that every program reads.
    Nothing,
}

impl Keyword for Learn {
    const KIND: &'static str = "way to learn";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("applications", Self::Applications),
        ("callers", Self::Callers),
        ("nothing", Self::Nothing),
    ];
}

impl Learn {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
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
