//! The result of one check, with NeuVector's fields.

use sensor_secrets::mask::{self, MASK};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

/// In the order of concern.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "UPPERCASE")]
pub enum Level {
    /// It failed.
    Warn,
    /// It could not be evaluated.
    #[default]
    Error,
    Manual,
    Pass,
    /// It does not apply, or is waived.
    Info,
}

impl Level {
    pub const ALL: [Self; 5] = [Self::Warn, Self::Error, Self::Manual, Self::Pass, Self::Info];

    pub fn word(self) -> &'static str {
        match self {
            Self::Warn => "WARN",
            Self::Error => "ERROR",
            Self::Manual => "MANUAL",
            Self::Pass => "PASS",
            Self::Info => "INFO",
        }
    }

    pub fn is_finding(self) -> bool {
        self <= Self::Error
    }
}

#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Item {
    pub test_number: String,
    /// `docker`, `kubernetes`, `custom` or `image`.
    pub category: String,
    /// `host`, `container`, `master`, `worker` or `image`.
    #[serde(rename = "type")]
    pub kind: String,
    /// `Level 1` or `Level 2`.
    pub profile: String,
    pub scored: bool,
    pub automated: bool,
    /// The title, and the messages after it.
    pub description: String,
    pub title: String,
    pub remediation: String,
    pub tags: Vec<String>,
    pub level: Level,
    pub message: Vec<String>,
    #[serde(default, deserialize_with = "stored_evidence")]
    pub evidence: Option<String>,
    pub location: Option<String>,
    /// The group of a custom check.
    pub group: Option<String>,
    /// Why a failure is waived.
    pub waived: Option<String>,
    pub workload_id: Option<String>,
    pub workload_name: Option<String>,
    pub workload_image: Option<String>,
    pub workload_domain: Option<String>,
}

/// Earlier releases stored a secret's first characters before the mask.
fn stored_evidence<'de, D: Deserializer<'de>>(stored: D) -> Result<Option<String>, D::Error> {
    let evidence = Option::<String>::deserialize(stored)?;
    Ok(evidence.map(|it| if it.ends_with(MASK) { MASK.to_owned() } else { it }))
}

impl Item {
    /// An automated check of level 1, with no result yet.
    pub fn new(id: &str, category: &str, kind: &str, title: &str, remediation: &str) -> Self {
        Self {
            test_number: id.to_owned(),
            category: category.to_owned(),
            kind: kind.to_owned(),
            profile: "Level 1".to_owned(),
            scored: true,
            automated: true,
            description: title.to_owned(),
            title: title.to_owned(),
            remediation: remediation.to_owned(),
            ..Self::default()
        }
    }

    /// A message may quote a daemon's setting, such as a URL with a login.
    pub fn with(&self, level: Level, message: Vec<String>) -> Self {
        let message = Vec::from_iter(message.into_iter().map(mask::logins));
        let description = match message.join("; ") {
            none if none.is_empty() => self.title.clone(),
            all => format!("{} - {all}", self.title),
        };
        Self { level, message, description, ..self.clone() }
    }

    /// NeuVector's name for a failure of this check.
    pub fn audit_name(&self) -> String {
        let subject = if self.workload_id.is_some() { "Container" } else { "Host" };
        let part = match (self.category.as_str(), &self.location) {
            ("custom", _) => "CustomCheck",
            (_, Some(_)) => "File",
            _ => "",
        };
        format!("Compliance.{subject}{part}.Violation")
    }

    /// Custom checks first, and then by id, with its numbers as numbers.
    pub fn order(&self) -> impl Ord + use<> {
        let parts =
            self.test_number.split('.').map(|part| (part.parse::<u32>().ok(), part.to_owned()));
        (
            self.workload_name.clone(),
            self.workload_id.clone(),
            self.workload_image.clone(),
            self.category != "custom",
            parts.collect::<Vec<_>>(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_message_nor_a_stored_result_shows_a_password() {
        let found = vec!["the mirror is https://me:hunter@mirror.test/".to_owned()];
        let item =
            Item { evidence: Some("hunt***".into()), ..Item::default().with(Level::Warn, found) };
        let read: Item = serde_json::from_value(serde_json::json!(item)).unwrap();
        assert_eq!(read.message, ["the mirror is https://me:***@mirror.test/"]);
        assert!(!serde_json::json!(read).to_string().contains("hunt"));
    }
}
