//! What the log says of a change.

use serde_json::{Value, json};

use crate::{
    policy::{Lesson, Parsed},
    store::{Edit, Stored},
    text,
};

pub fn warnings(parsed: &Parsed) {
    parsed
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{}", text::visible(&warning.to_string())));
}

pub fn edit(before: &Stored, edit: &Edit, revision: u64) {
    let changes = |name, after| text::differences(&json!(before.groups.get(name)), &after);
    match edit {
        Edit::Put(group) => {
            let changes = changes(&group.name, json!(group));
            tracing::info!(group = group.name, revision, %changes, "stored a group");
        }
        Edit::Delete(group) => {
            let changes = changes(group, Value::Null);
            tracing::info!(group, revision, %changes, "deleted a group");
        }
        Edit::Learn(Lesson { topic, application }) => {
            let (group, application) = (&topic.service_group, application.as_str());
            tracing::info!(group, filter = topic.filter, application, "learned an application");
        }
        Edit::Forget(topic) => {
            tracing::info!(
                group = topic.service_group,
                filter = topic.filter,
                "forgot what was learned"
            );
        }
        Edit::Set(name, json) => {
            let parse = |json: Option<&String>| {
                json.and_then(|json| json.parse().ok()).unwrap_or(Value::Null)
            };
            let changes = text::differences(&parse(before.settings.get(name)), &parse(Some(json)));
            tracing::info!(name, revision, %changes, "changed a setting");
        }
    }
}
