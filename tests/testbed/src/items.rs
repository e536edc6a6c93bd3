//! The results in a compliance report's JSON.

use std::collections::BTreeSet;

use serde_json::Value;

pub struct Items(pub Vec<Value>);

impl Items {
    pub fn of(report: &Value) -> Self {
        Self(report["items"].as_array().unwrap_or_else(|| panic!("no items in {report}")).clone())
    }

    pub fn only(&self, field: &str, value: &str) -> Self {
        Self(self.0.iter().filter(|item| item[field] == value).cloned().collect())
    }

    /// The ids that have this level.
    pub fn at(&self, level: &str) -> BTreeSet<String> {
        self.only("level", level)
            .0
            .iter()
            .map(|item| item["test_number"].as_str().unwrap().to_owned())
            .collect()
    }

    #[track_caller]
    pub fn one(&self, id: &str) -> Value {
        let found = self.only("test_number", id).0;
        assert_eq!(found.len(), 1, "{id}: {found:#?}");
        found[0].clone()
    }

    /// Each id has its level, and its messages hold the text.
    #[track_caller]
    pub fn expect(&self, expected: &[(&str, &str, &str)]) {
        for (id, level, text) in expected {
            let item = self.one(id);
            assert!(
                item["level"] == *level && item["message"].to_string().contains(text),
                "not {level} with {text:?}: {item:#}"
            );
        }
    }
}
