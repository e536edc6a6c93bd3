//! Collects the errors and warnings about a policy, each with its place.

use std::collections::BTreeMap;

use sensor_text::{keyword::Keyword, node::Node};
use serde::de::{DeserializeOwned, IgnoredAny};

use super::{
    place::Place,
    reader::{self, Reader, Scalars},
};
use crate::Problem;

#[derive(Default)]
pub struct Diagnostics<'a> {
    /// The file that new errors and warnings are about.
    pub file: &'a str,
    pub scalars: Scalars,
    /// Each message begins with the path of its value, as there is no file with lines to point to.
    pub names_paths: bool,
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

impl Diagnostics<'_> {
    fn problem(&self, path: impl ToString, line: Option<u64>, message: String) -> Problem {
        let path = if self.names_paths { path.to_string() } else { String::new() };
        let message = if path.is_empty() { message } else { format!("{path}: {message}") };
        Problem { file: self.file.to_owned(), line, message }
    }

    pub fn error(&mut self, at: Place<'_>, message: impl Into<String>) {
        self.errors.push(self.problem(at, at.line, message.into()));
    }

    pub fn warn(&mut self, at: Place<'_>, message: impl Into<String>) {
        self.warnings.push(self.problem(at, at.line, message.into()));
    }

    /// Gives a value that has been checked, or records its error.
    pub fn check<T>(&mut self, at: Place<'_>, checked: Result<T, String>) -> Option<T> {
        checked.map_err(|message| self.error(at, message)).ok()
    }

    /// The keyword that a key has, if it has any.
    pub fn keyword<K: Keyword>(&mut self, at: Place<'_>, word: &Option<String>) -> Option<K> {
        self.check(at, K::from_word(word.as_deref()?))
    }

    fn note<T>(&mut self, read: Result<T, reader::Error>) -> Option<T> {
        let note = |reader::Error { message, place }| {
            let (path, line) = place.unwrap_or_default();
            self.errors.push(self.problem(path, line, message));
        };
        read.map_err(note).ok()
    }

    /// What is written at a place. `None` after an error.
    pub fn read<T: DeserializeOwned>(&mut self, place: Place<'_>) -> Option<T> {
        self.note(T::deserialize(Reader { place, scalars: self.scalars }))
    }

    /// The same, and `None` too if nothing is written there.
    pub fn optional<T: DeserializeOwned>(&mut self, place: Place<'_>) -> Option<T> {
        self.read(place).flatten()
    }

    /// The place of each item of a list.
    pub fn items<'p>(&mut self, list: &'p Place<'p>) -> impl Iterator<Item = Place<'p>> + use<'p> {
        let length = self.read::<Vec<IgnoredAny>>(*list).map_or(0, |items| items.len());
        (0..length).map(|index| list.index(index))
    }

    /// The keys of a map, in the order in which they are written.
    pub fn keys<'p>(&mut self, map: Place<'p>) -> Vec<&'p str> {
        self.read::<BTreeMap<String, IgnoredAny>>(map);
        let mut entries = Vec::from_iter(map.node.into_iter().flat_map(Node::entries));
        entries.sort_by_key(|entry| entry.line);
        entries.into_iter().map(|entry| entry.key.as_str()).collect()
    }

    /// Whether a map has only `known` keys. If not, one of the `suggested` ones is offered.
    pub fn has_only(&mut self, map: Place<'_>, known: &[&str], suggested: &[&str]) -> bool {
        self.read::<BTreeMap<String, IgnoredAny>>(map).is_some()
            && self.note(reader::check_keys(&map, known, suggested)).is_some()
    }
}
