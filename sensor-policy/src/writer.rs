//! The written form of an entry of `ignore_changes_by`: a program's path, or a caller.

use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{MapAccess, Visitor, value::MapAccessDeserializer},
};

use crate::{Caller, CallerSpec};

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(untagged)]
pub enum WriterSpec {
    Application(String),
    Caller(CallerSpec),
}

impl From<&Caller> for WriterSpec {
    fn from(caller: &Caller) -> Self {
        if caller.is_plain() {
            Self::Application(caller.application.to_string())
        } else {
            Self::Caller(caller.clone().into())
        }
    }
}

impl From<&WriterSpec> for CallerSpec {
    fn from(writer: &WriterSpec) -> Self {
        match writer {
            WriterSpec::Application(text) => Self { application: text.clone(), ..Self::default() },
            WriterSpec::Caller(caller) => caller.clone(),
        }
    }
}

/// Kubernetes has no schema for text or a map, so it is told to take anything. The sensor checks it.
impl JsonSchema for WriterSpec {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "WriterSpec".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-preserve-unknown-fields": true})
    }
}

/// Serde's own untagged enums would hide which key of a caller is wrong.
impl<'de> Deserialize<'de> for WriterSpec {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(WriterVisitor)
    }
}

struct WriterVisitor;

impl<'de> Visitor<'de> for WriterVisitor {
    type Value = WriterSpec;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a program's path, or a caller")
    }

    fn visit_str<E>(self, text: &str) -> Result<WriterSpec, E> {
        Ok(WriterSpec::Application(text.to_owned()))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, map: D) -> Result<WriterSpec, D::Error> {
        CallerSpec::deserialize(map).map(WriterSpec::Caller)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<WriterSpec, A::Error> {
        CallerSpec::deserialize(MapAccessDeserializer::new(map)).map(WriterSpec::Caller)
    }
}
