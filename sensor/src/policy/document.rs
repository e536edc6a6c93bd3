//! A policy file as it is written: bytes to YAML documents whose every value knows its line.
//!
//! Scalars stay text here, so that `parse` can name what is wrong with each in the user's terms.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_saphyr::{Error, Spanned};

use super::{Problem, keyword::unknown};

/// The largest policy file.
pub const MAX_BYTES: usize = 16 << 20;
const MAX_NODES: usize = 1_000_000;
const MAX_DEPTH: usize = 16;

pub type Text = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    pub version: Option<Text>,
    pub default_mode: Option<Text>,
    pub system_namespaces: Option<Spanned<Vec<Text>>>,
    pub groups: Option<Vec<GroupText>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupText {
    pub name: Text,
    pub comment: Option<String>,
    pub criteria: Option<Vec<CriterionText>>,
    pub mode: Option<Text>,
    pub without_predefined: Option<Vec<Text>>,
    pub rules: Option<Vec<RuleText>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CriterionText {
    pub key: Text,
    pub op: Text,
    pub value: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleText {
    pub filter: Text,
    pub recursive: Option<Text>,
    pub behavior: Text,
    pub applications: Option<Vec<Text>>,
    pub applications_by_service: Option<BTreeMap<String, Spanned<Vec<Text>>>>,
    pub number: Option<Text>,
    pub audit: Option<Text>,
    pub ignore_changes_by: Option<Vec<Text>>,
}

/// The documents of one file, without the empty ones.
pub fn read(file: &str, bytes: &[u8]) -> Result<Vec<Document>, Problem> {
    let problem = |line, message| Problem { file: file.to_owned(), line, message };
    if bytes.len() > MAX_BYTES {
        return Err(problem(None, format!("the file is larger than {} MiB", MAX_BYTES >> 20)));
    }
    let text =
        crate::text::decode(bytes).map_err(|bad| problem(Some(bad.line), bad.to_string()))?;
    let options = serde_saphyr::options! {
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_nodes: MAX_NODES,
            max_events: 2 * MAX_NODES,
            max_depth: MAX_DEPTH,
            // One list of applications may well serve hundreds of rules.
            enforce_alias_anchor_ratio: false,
        },
    };
    serde_saphyr::from_multiple_with_options(&text, options).map_err(|error| {
        let line = error.location().map(|at| at.line()).filter(|line| *line > 0);
        problem(line, cause(&error))
    })
}

fn cause(error: &Error) -> String {
    match error.original_error() {
        Error::SerdeUnknownField { field, expected, .. } => unknown("key", field, expected),
        Error::SerdeMissingField { field, .. } => format!("the key `{field}` is missing"),
        other => {
            let text = other.render_with_formatter(&serde_saphyr::UserMessageFormatter);
            // The line is given apart.
            text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause).to_owned()
        }
    }
}
