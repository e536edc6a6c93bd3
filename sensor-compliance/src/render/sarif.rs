//! The report for code scanning, in SARIF 2.1.0: a result for each finding and each waived failure.

use std::collections::BTreeMap;

use sensor_text::text::visible;
use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};

use super::sections::sections;
use crate::{Item, Level, Report};

/// In SARIF's messages, brackets make links and braces stand for arguments.
fn message(text: &str) -> Value {
    let text = visible(text).replace('\\', r"\\").replace('[', r"\[").replace(']', r"\]");
    json!({"text": text.replace('{', "{{").replace('}', "}}")})
}

fn relative_uri(path: &str) -> String {
    let encode = |part: &str| String::from_iter(form_urlencoded::byte_serialize(part.as_bytes()));
    let parts = path.split('/').filter(|part| !["", "."].contains(part));
    parts.map(encode).collect::<Vec<_>>().join("/").replace('+', "%20")
}

fn rule(item: &Item) -> Value {
    let tags =
        Vec::from_iter(item.tags.iter().map(|tag| visible(tag)).filter(|it| it != "security"));
    json!({
        "id": visible(&item.test_number),
        "shortDescription": message(&item.title),
        "fullDescription": message(&item.title),
        "help": message(if item.remediation.is_empty() { &item.title } else { &item.remediation }),
        "properties": {"tags": ([vec!["security".to_owned()], tags].concat())},
    })
}

/// `identity` is what tells its subject from others, from one build to the next.
fn result(item: &Item, subject: &str, identity: &str, file: &str) -> Value {
    let verdict = if item.level == Level::Error { "could not be checked" } else { "fails" };
    let details = item.message.join("; ");
    let digest = Sha256::digest(format!("{identity}\n{}\n{details}", item.test_number));
    let fingerprint = Vec::from_iter(digest.into_iter().take(16));
    let is_secret = item.test_number.ends_with(".4.10") && item.location.is_some();
    let mut result = json!({
        "ruleId": visible(&item.test_number),
        "level": if item.level == Level::Error || is_secret { "error" } else { "warning" },
        "message": message(&format!("{subject}: \"{}\" {verdict}: {details}", item.title)),
        "locations": [{
            "physicalLocation": {"artifactLocation": {"uri": relative_uri(file)}, "region": {"startLine": 1}},
            "logicalLocations": [{"name": visible(item.location.as_deref().unwrap_or(subject))}],
        }],
        "partialFingerprints": {"primaryLocationLineHash": hex::encode(fingerprint)},
    });
    if let Some(reason) = &item.waived
        && let Value::Object(fields) = &mut result
    {
        let suppression = json!({"kind": "external", "justification": visible(reason)});
        fields.insert("suppressions".to_owned(), json!([suppression]));
    }
    result
}

/// A pull request shows results only at files of its repository, so those of images are put at `dockerfile`.
pub fn document(report: &Report, dockerfile: &str) -> String {
    let is_alone = sections(report).count() == 1;
    let mut rules = BTreeMap::new();
    let mut results = Vec::new();
    for (subject, items) in sections(report) {
        for item in items.iter().filter(|item| item.level.is_finding() || item.waived.is_some()) {
            rules.entry(&item.test_number).or_insert_with(|| rule(item));
            let file = if item.category == "image" { dockerfile } else { subject };
            results.push(result(item, subject, if is_alone { "" } else { subject }, file));
        }
    }
    let notes =
        report.summary.lines().map(|line| json!({"level": "note", "message": message(&line)}));
    sensor_text::text::json_pretty(&json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "invocations": [{
                "executionSuccessful": report.count(Level::Error) == 0,
                "toolExecutionNotifications": Vec::from_iter(notes),
            }],
            "properties": {"summary": report.summary},
            "results": results,
            "tool": {"driver": {
                "name": "fanward",
                "version": env!("CARGO_PKG_VERSION"),
                "rules": Vec::from_iter(rules.into_values()),
            }},
        }],
    }))
}
