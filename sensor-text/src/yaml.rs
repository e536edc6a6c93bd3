//! Reads YAML and JSON files as people save them, within limits, and says what is wrong in plain words.

use std::{
    borrow::Cow,
    io::{self, Read},
};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use serde_saphyr::{Error, NonFiniteFloatPolicy, budget::BudgetBreach};

use crate::{node::Node, text};

const MAX_DEPTH: usize = 32;
const MAX_DOCUMENTS: usize = 1024;
const MAX_TEXT: usize = 64 << 20;
/// These two are for a daemon's configuration or a compliance profile.
const MAX_BYTES: u64 = 4 << 20;
const MAX_VALUES: usize = 250_000;

pub struct Fault {
    pub line: Option<u64>,
    pub cause: String,
}

fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Fault> {
    let text = text::decode(bytes)
        .map_err(|bad| Fault { line: Some(bad.line), cause: bad.to_string() })?;
    // JSON may contain characters that YAML takes only as escapes.
    let is_json = serde_json::from_str::<IgnoredAny>(&text).is_ok();
    Ok(if is_json { text::harmless(&text).into() } else { text })
}

/// The documents of a file, without the empty ones. An alias counts as all that it stands for.
pub fn nodes(bytes: &[u8], max_values: usize) -> Result<Vec<Node>, Fault> {
    let text = decode(bytes)?;
    // The parser skips a second byte-order mark, and would count its offsets from there.
    let text = text.trim_start_matches('\u{feff}');
    // `.inf` may well be meant as text.
    let mut documents: Vec<Node> = parse(text, max_values, NonFiniteFloatPolicy::PassThrough)?;
    documents.iter_mut().for_each(|document| document.restore_spelling(text));
    Ok(documents)
}

fn parse<T: DeserializeOwned>(
    text: &str,
    max_values: usize,
    non_finite: NonFiniteFloatPolicy,
) -> Result<Vec<T>, Fault> {
    let options = serde_saphyr::options! {
        with_snippet: false,
        non_finite_float_policy: non_finite,
        budget: serde_saphyr::budget! {
            max_nodes: max_values,
            max_events: 2 * max_values,
            max_depth: MAX_DEPTH,
            max_documents: MAX_DOCUMENTS,
            max_total_scalar_bytes: MAX_TEXT,
            // One list of applications may well serve hundreds of rules.
            enforce_alias_anchor_ratio: false,
        },
    };
    serde_saphyr::from_multiple_with_options(text, options).map_err(|error| {
        let line = error.location().map(|at| at.line()).filter(|line| *line > 0);
        let error = error.original_error();
        let mut cause = describe(error, max_values);
        // After a key, such a space makes the next line wrong.
        let has_space =
            |line: u64| text.lines().nth(line as usize - 1).is_some_and(|it| it.contains('\u{a0}'));
        let which = match line {
            Some(line) if has_space(line) => Some("the line"),
            Some(line @ 2..) if has_space(line - 1) => Some("the line before"),
            _ => None,
        };
        cause.extend(which.map(|it| {
            format!("; {it} has a no-break space (U+00A0), which YAML takes for a letter")
        }));
        Fault { line, cause }
    })
}

fn describe(error: &Error, max_values: usize) -> String {
    let text = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    let too_deep = || format!("it is nested more than {MAX_DEPTH} levels deep");
    match error {
        Error::Budget { breach, .. } => match breach {
            BudgetBreach::Depth { .. } => too_deep(),
            BudgetBreach::Documents { .. } => format!("it has more than {MAX_DOCUMENTS} documents"),
            BudgetBreach::Nodes { .. } | BudgetBreach::Events { .. } => {
                format!("it has more than {max_values} values, with its aliases expanded")
            }
            BudgetBreach::ScalarBytes { .. } => {
                format!("its aliases expand to more than {} MiB", MAX_TEXT >> 20)
            }
            _ => "it has too many aliases, or they expand to too much".to_owned(),
        },
        _ if text.starts_with("recursion limit") => too_deep(),
        // The line is given apart.
        _ => text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause).to_owned(),
    }
}

pub fn read_bounded(file: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_BYTES >> 20)));
    }
    Ok(bytes)
}

/// The one document of a file. An empty file is null.
pub fn document(bytes: &[u8]) -> Result<Value, String> {
    let mut documents = decode(bytes)
        .and_then(|text| parse(&text, MAX_VALUES, NonFiniteFloatPolicy::Reject))
        .map_err(|Fault { line, cause }| {
            line.map(|line| format!("line {line}: ")).unwrap_or_default() + &cause
        })?;
    if documents.len() > 1 {
        Err("it has several documents".to_owned())
    } else {
        Ok(documents.pop().unwrap_or_default())
    }
}
