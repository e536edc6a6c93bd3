//! What the log says of a change.

use std::collections::BTreeSet;

use sensor_policy::{Approval, LearnedEntry, Parsed};
use sensor_store::{Edit, Stored};
use sensor_text::text;
use serde_json::{Value, json};

pub fn warnings(parsed: &Parsed) {
    parsed
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{}", text::visible(&warning.to_string())));
}

fn about_entry(entry: &LearnedEntry, message: &str) {
    let LearnedEntry { topic, caller, .. } = entry;
    let application = caller.to_string();
    let group = &topic.service_group;
    tracing::info!(group, filter = topic.filter, application, id = entry.id(), "{message}");
}

pub fn open_to_exec_sessions(entry: &LearnedEntry) {
    let LearnedEntry { topic, caller, .. } = entry;
    let application = caller.to_string();
    let group = &topic.service_group;
    tracing::warn!(
        group,
        filter = topic.filter,
        application,
        id = entry.id(),
        "in Protect, any exec session may use this learned entry"
    );
}

pub fn learned(entry: &LearnedEntry) {
    about_entry(
        entry,
        match entry.teaching.as_ref().map(|teaching| teaching.state) {
            None | Some(Approval::Learned) => "learned an application",
            Some(Approval::Waiting) => "learned an application, which waits for approval",
            Some(Approval::Approved) => "approved a learned entry",
        },
    );
}

pub fn edit(before: &Stored, edit: &Edit, revision: u64) {
    let changes = |name, after| differences(&json!(before.groups.get(name)), &after);
    match edit {
        Edit::Put(group) => {
            let changes = changes(&group.name, json!(group));
            tracing::info!(group = group.name, revision, %changes, "stored a group");
        }
        Edit::Delete(group) => {
            let changes = changes(group, Value::Null);
            tracing::info!(group, revision, %changes, "deleted a group");
        }
        Edit::Learn(entry) => learned(entry),
        Edit::Forget(entry) => about_entry(entry, "forgot a learned entry"),
        Edit::Set(name, json) => {
            let parse = |json: Option<&String>| {
                json.and_then(|json| json.parse().ok()).unwrap_or(Value::Null)
            };
            let changes = differences(&parse(before.settings.get(name)), &parse(Some(json)));
            tracing::info!(name, revision, %changes, "changed a setting");
        }
    }
}

/// What was added to and taken from a JSON value, on one line.
fn differences(before: &Value, after: &Value) -> String {
    fn walk(at: &str, before: &Value, after: &Value, found: &mut Vec<String>) {
        if before.is_object() || after.is_object() {
            let keys =
                [before, after].into_iter().filter_map(Value::as_object).flat_map(|it| it.keys());
            for key in keys.collect::<BTreeSet<_>>() {
                walk(
                    format!("{at}.{key}").trim_start_matches('.'),
                    &before[key],
                    &after[key],
                    found,
                );
            }
        } else if before.is_array() || after.is_array() {
            let [old, new] = [before, after].map(|list| {
                list.as_array().into_iter().flatten().map(Value::to_string).collect::<BTreeSet<_>>()
            });
            found.extend(old.difference(&new).map(|item| format!("{at} -= {item}")));
            found.extend(new.difference(&old).map(|item| format!("{at} += {item}")));
        } else if before != after {
            found.push(format!("{at}: {before} -> {after}"));
        }
    }
    let mut found = Vec::new();
    walk("", before, after, &mut found);
    if found.is_empty() { "none".to_owned() } else { text::visible(&found.join("; ")) }
}
