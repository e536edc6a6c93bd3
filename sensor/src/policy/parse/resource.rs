//! NeuVector's Kubernetes resources as they are written. Most of what they hold is about other
//! features, so each mapping keeps a list of the keys that it has no field for.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::Value;

use super::text::{CriterionText, Text};

/// A key that is not read.
pub struct Other {
    pub key: Text,
    /// Its value is neither empty nor false.
    pub says_something: bool,
}

fn says_something(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(set) => *set,
        Value::Number(number) => number.as_u64() != Some(0),
        Value::String(text) => !text.is_empty(),
        Value::Array(list) => !list.is_empty(),
        // Exports give every group `{status: true, settings: []}` for each of the web filters.
        Value::Object(map) => {
            map.iter().any(|(key, value)| key != "status" && says_something(value))
        }
    }
}

/// serde's `flatten` would do this, and lose the line of every value.
macro_rules! open_mapping {
    ($name:ident { $($field:ident: $type:ty),* $(,)? }) => {
        #[derive(Default)]
        pub struct $name {
            $(pub $field: Option<$type>,)*
            pub others: Vec<Other>,
        }

        impl $name {
            #[allow(dead_code, reason = "not every mapping's keys are checked")]
            pub const KEYS: &[&str] = &[$(stringify!($field)),*];
        }

        impl<'de> Visitor<'de> for $name {
            type Value = Self;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a mapping")
            }

            fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
                while let Some(key) = map.next_key::<Text>()? {
                    match key.value.as_str() {
                        $(stringify!($field) => self.$field = map.next_value()?,)*
                        _ => {
                            let says_something = says_something(&map.next_value()?);
                            self.others.push(Other { key, says_something });
                        }
                    }
                }
                Ok(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_map(Self::default())
            }
        }
    };
}

open_mapping!(Metadata { namespace: String });
open_mapping!(Spec {
    target: Target,
    file: Vec<FileRule>,
    process_profile: ProcessProfile,
    selector: Selector,
});
open_mapping!(Target { selector: Selector, policymode: Text });
open_mapping!(ProcessProfile { mode: Text });
open_mapping!(Selector {
    name: Text,
    comment: String,
    criteria: Vec<CriterionText>,
    name_referral: Text,
});

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileRule {
    pub filter: Text,
    pub recursive: Option<Text>,
    pub behavior: Text,
    pub app: Option<Vec<Text>>,
}
