//! Kubernetes resources as they are written. Most of what NeuVector's hold is about other features, so
//! each mapping keeps a list of the keys that it has no field for. Our own are read from those lists.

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
    pub value: Value,
}

/// Whether a value is neither empty nor false.
pub fn says_something(value: &Value) -> bool {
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

            /// The keys that it has no field for with their values, and the others with none.
            #[allow(dead_code, reason = "only a spec and its selector are read this way")]
            fn unread(&self) -> Value {
                let read = [$(self.$field.as_ref().map(|_| stringify!($field))),*];
                let read = read.into_iter().flatten().map(|key| (key, Value::Null));
                let others = self.others.iter().map(|it| (&*it.key.value, it.value.clone()));
                read.chain(others).collect()
            }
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
                        _ => self.others.push(Other { key, value: map.next_value()? }),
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

open_mapping!(Metadata { name: String, namespace: String });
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

/// The spec of one of our own resources, which have only `selector` in common with NeuVector's.
pub fn own_spec(spec: &Spec) -> Value {
    let mut json = spec.unread();
    if let Some(selector) = &spec.selector {
        json["selector"] = selector.unread();
    }
    json
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileRule {
    pub filter: Text,
    pub recursive: Option<Text>,
    pub behavior: Text,
    pub app: Option<Vec<Text>>,
}
