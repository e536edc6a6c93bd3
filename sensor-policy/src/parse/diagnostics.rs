//! Collects the errors and warnings about policy files, each with its file and line.

use sensor_text::keyword::Keyword;

use super::text::{Text, line};
use crate::Problem;

#[derive(Default)]
pub struct Diagnostics<'a> {
    /// The file that new errors and warnings are about.
    pub file: &'a str,
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

impl Diagnostics<'_> {
    pub fn error(&mut self, line: Option<u64>, message: impl Into<String>) {
        self.errors.push(Problem { file: self.file.to_owned(), line, message: message.into() });
    }

    pub fn warn(&mut self, line: Option<u64>, message: impl Into<String>) {
        self.warnings.push(Problem { file: self.file.to_owned(), line, message: message.into() });
    }

    /// Reads a value, or records the error at its line.
    pub fn value<T>(
        &mut self,
        text: &Text,
        read: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        read(&text.value).map_err(|message| self.error(line(text), message)).ok()
    }

    pub fn keyword<K: Keyword>(&mut self, text: Option<&Text>) -> Option<K> {
        self.value(text?, K::from_word)
    }
}
