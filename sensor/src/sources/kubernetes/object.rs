//! An object of the API server, with only the parts that are used.
//!
//! Whoever may write an object chooses much of it. The rest is skipped unread, and `spec` and `status`
//! stay text, so that no object can keep the others in its list from being read.

use sensor_policy::Labels;
use serde::Deserialize;
use serde_json::value::RawValue;

#[derive(Clone, Deserialize)]
pub struct Object {
    pub metadata: Metadata,
    pub spec: Option<Box<RawValue>>,
    pub status: Option<Box<RawValue>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub name: String,
    pub namespace: Option<String>,
    pub uid: String,
    pub resource_version: String,
    pub generation: i64,
    pub creation_timestamp: Option<String>,
    pub labels: Option<Labels>,
}

impl Object {
    pub fn spec_text(&self) -> &str {
        self.spec.as_deref().map_or("null", RawValue::get)
    }
}
