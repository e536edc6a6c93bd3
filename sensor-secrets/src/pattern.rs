//! An expression over bytes.

use std::sync::OnceLock;

use regex::bytes::{Regex, RegexBuilder};
use serde::Deserialize;

/// It is compiled when a text first needs it, as most rules never do.
#[derive(Deserialize)]
#[serde(from = "String")]
pub struct Pattern {
    pub text: String,
    compiled: OnceLock<Regex>,
}

impl From<String> for Pattern {
    fn from(text: String) -> Self {
        Self { text, compiled: OnceLock::new() }
    }
}

impl Pattern {
    #[expect(
        clippy::expect_used,
        reason = "every expression is compiled in, as a constant or in `rules.yaml`"
    )]
    pub fn regex(&self) -> &Regex {
        self.compiled.get_or_init(|| {
            RegexBuilder::new(&self.text).unicode(false).build().expect("a valid expression")
        })
    }
}
