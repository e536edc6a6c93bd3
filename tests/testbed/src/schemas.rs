//! The names that the product's own OpenAPI document allows. A test that mistypes one must fail,
//! rather than find nothing.

use std::{path::Path, process::Command, sync::OnceLock};

use serde_json::Value;

use crate::Run as _;

pub(crate) struct Schemas(Value);

impl Schemas {
    /// The binary is asked once: a process tests only one.
    pub fn of(binary: &Path) -> &'static Self {
        static SCHEMAS: OnceLock<Schemas> = OnceLock::new();
        SCHEMAS.get_or_init(|| {
            let printed = Command::new(binary).arg("openapi").run().ok();
            let mut document: Value = printed.parse().expect("JSON");
            Self(document["components"]["schemas"].take())
        })
    }

    /// The type must have this field, and the field must be able to have this value. A null stands for
    /// an absent field.
    #[track_caller]
    pub fn check(&self, type_name: &str, field: &str, value: &Value) {
        let fields = self.0[type_name]["properties"].as_object().expect("a type of the API");
        let Some(schema) = fields.get(field) else {
            panic!("no {type_name} has a field `{field}`")
        };
        if let Some(values) = schema["enum"].as_array() {
            assert!(
                value.is_null() || values.contains(value),
                "the `{field}` of {type_name} is never {value}, but one of {}",
                schema["enum"]
            );
        }
        let kind = match value {
            Value::Null => return,
            Value::Bool(_) => "boolean",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        };
        let kinds = &schema["type"];
        assert!(
            kinds == kind || kinds.as_array().is_some_and(|it| it.iter().any(|it| it == kind)),
            "the `{field}` of {type_name} is never {value}, but of the type {kinds}"
        );
    }

    /// The same, for each field of an object.
    #[track_caller]
    pub fn check_all(&self, type_name: &str, object: &Value) {
        for (field, value) in object.as_object().expect("an object") {
            self.check(type_name, field, value);
        }
    }
}
