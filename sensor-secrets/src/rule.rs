//! One rule of `rules.yaml`, which describes the fields.

use serde::Deserialize;

use crate::{pattern::Pattern, value::Value};

/// How much of the name in front of a match is looked at.
const MAX_NAME: usize = 40;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: String,
    pattern: Pattern,
    #[serde(default)]
    pub words: Vec<String>,
    pub file: Option<Pattern>,
    #[serde(default)]
    pub value: Value,
    unless: Option<Pattern>,
    #[cfg_attr(not(test), expect(dead_code, reason = "the tests expand it"))]
    pub example: String,
}

/// Where a rule's pattern has matched.
pub struct Match<'a> {
    start: usize,
    pub secret: regex::bytes::Match<'a>,
}

impl Rule {
    /// Panics if the file is invalid.
    #[expect(
        clippy::expect_used,
        reason = "the file is compiled in, and a unit test tries every rule"
    )]
    pub fn all() -> Vec<Self> {
        serde_saphyr::from_str(include_str!("../rules.yaml")).expect("valid rules")
    }

    pub fn matches<'a>(&'a self, text: &'a [u8]) -> impl Iterator<Item = Match<'a>> + 'a {
        self.pattern.regex().captures_iter(text).filter_map(|groups| {
            let secret = groups.iter().skip(1).flatten().next()?;
            Some(Match { start: groups.get(0)?.start(), secret })
        })
    }

    /// Whether a match is more than a placeholder, a reference or a harmless value.
    pub fn is_secret(&self, text: &[u8], found: &Match<'_>) -> bool {
        let is_of_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_.-".contains(byte);
        let before =
            text.iter().take(found.start).rev().take(MAX_NAME).take_while(is_of_name).count();
        let name = text.get(found.start - before..found.secret.start());
        let is_excepted = |unless: &Pattern| name.is_some_and(|name| unless.regex().is_match(name));
        self.value.accepts(found.secret.as_bytes())
            && !self.unless.as_ref().is_some_and(is_excepted)
    }
}
