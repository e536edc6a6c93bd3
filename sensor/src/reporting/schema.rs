//! Describes, for the API's document, a text field that has one of a fixed set of values.

use utoipa::openapi::{Object, ObjectBuilder, Type};

pub fn one_of<'a>(values: impl IntoIterator<Item = &'a str>) -> Object {
    ObjectBuilder::new().schema_type(Type::String).enum_values(Some(values)).build()
}
