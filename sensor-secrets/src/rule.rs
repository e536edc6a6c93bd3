//! One rule of `rules.yaml`, which describes the fields.

use std::ops::Range;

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
pub struct Match {
    start: usize,
    pub secret: Range<usize>,
}

impl Rule {
    /// Panics if the file is invalid. It is compiled in, and a unit test tries every rule.
    pub fn all() -> Vec<Self> {
        serde_saphyr::from_str(include_str!("../rules.yaml")).expect("valid rules")
    }

    pub fn matches<'a>(&'a self, text: &'a [u8]) -> impl Iterator<Item = Match> + 'a {
        self.pattern.regex().captures_iter(text).filter_map(|groups| {
            let secret = groups.iter().skip(1).flatten().next()?.range();
            Some(Match { start: groups.get(0)?.start(), secret })
        })
    }

    /// Whether a match is more than a placeholder, a reference or a harmless value.
    pub fn is_secret(&self, text: &[u8], found: &Match) -> bool {
        let is_of_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_.-".contains(byte);
        let before = text[..found.start].iter().rev().take(MAX_NAME).take_while(is_of_name).count();
        let name = &text[found.start - before..found.secret.start];
        self.value.accepts(&text[found.secret.clone()])
            && self.unless.as_ref().is_none_or(|unless| !unless.regex().is_match(name))
    }
}
