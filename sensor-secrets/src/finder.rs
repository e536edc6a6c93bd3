//! Finds secrets in text, by the rules of `rules.yaml`.

use std::{ops::Range, os::unix::ffi::OsStrExt as _, path::Path};

use crate::{pattern::Pattern, rule::Rule, words::Words};

/// What stands for the path of an environment variable.
pub const VARIABLES: &str = "$EnvVariables";
/// Loose rules are tried only on text this short, such as configuration and variables.
const LOOSE_LIMIT: usize = 16 << 10;
const MAX_FOR_RULE: usize = 20;

/// Where a secret is, with nothing of its value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Secret {
    pub rule: String,
    pub line: usize,
}

pub struct Finder {
    rules: Vec<Rule>,
    words: Words,
    /// For each rule, the numbers of its words.
    word_numbers: Vec<Range<usize>>,
    /// The paths that any rule is meant for.
    files: Pattern,
}

impl Default for Finder {
    fn default() -> Self {
        let rules = Rule::all();
        let mut word_numbers = Vec::new();
        let mut next = 0;
        for rule in &rules {
            word_numbers.push(next..next + rule.words.len());
            next += rule.words.len();
        }
        let words = Words::new(rules.iter().flat_map(|rule| &rule.words));
        let files = rules.iter().filter_map(|rule| Some(&*rule.file.as_ref()?.text));
        let files = files.collect::<Vec<_>>().join("|").into();
        Self { word_numbers, words, files, rules }
    }
}

impl Finder {
    /// The rules that are for this path, and that have one of their words in the text.
    fn rules_for(&self, path: &Path, text: &[u8]) -> Vec<&Rule> {
        let mut found = vec![false; self.word_numbers.last().map_or(0, |it| it.end)];
        self.words.search(text, |word| {
            if let Some(is_found) = found.get_mut(word) {
                *is_found = true;
            }
        });
        let has_word = self.word_numbers.iter().map(|numbers| {
            numbers.is_empty() || found.get(numbers.clone()).is_some_and(|it| it.contains(&true))
        });
        let is_at = |file: &Pattern| file.regex().is_match(path.as_os_str().as_bytes());
        let is_special = is_at(&self.files);
        let rules = self.rules.iter().zip(has_word).filter_map(|(rule, has)| has.then_some(rule));
        rules
            .filter(|rule| rule.file.as_ref().is_none_or(|file| is_special && is_at(file)))
            .collect()
    }

    /// Where any rule matches, however little the value looks like a secret.
    pub fn ranges(&self, path: &Path, text: &[u8]) -> Vec<Range<usize>> {
        let rules = self.rules_for(path, text).into_iter();
        rules.flat_map(|rule| rule.matches(text)).map(|it| it.secret.range()).collect()
    }

    /// The first secret of each line.
    pub fn find(&self, path: &Path, text: &[u8]) -> Vec<Secret> {
        let mut secrets: Vec<Secret> = Vec::new();
        let is_short = text.len() <= LOOSE_LIMIT;
        let rules = self.rules_for(path, text).into_iter();
        for rule in rules.filter(|rule| is_short || !rule.value.is_loose()) {
            let real = rule.matches(text).filter(|found| rule.is_secret(text, found));
            for found in real.take(MAX_FOR_RULE) {
                let before = text.iter().take(found.secret.start());
                let line = 1 + before.filter(|byte| **byte == b'\n').count();
                if secrets.iter().all(|known| known.line != line) {
                    secrets.push(Secret { rule: rule.name.clone(), line });
                }
            }
        }
        secrets
    }
}
