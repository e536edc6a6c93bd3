//! The fixed words of the policy format.

use sensor_text::keyword::Keyword;
use serde::{Serialize, Serializer};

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Learn {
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

/// What criteria for different labels mean together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LabelsMatch {
    All,
    /// As in NeuVector, all labels count as one key.
    Any,
}

impl Keyword for LabelsMatch {
    const KIND: &'static str = "way to match labels";
    const WORDS: &'static [(&'static str, Self)] = &[("all", Self::All), ("any", Self::Any)];
}
