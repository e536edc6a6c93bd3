//! Which values a field can have. The API's document says that, and filters are checked against it.

use std::collections::BTreeMap;

use regex::Regex;
use sensor_text::keyword::Keyword;
use serde_json::{Value, json};
use utoipa::{
    ToSchema,
    openapi::{Array, Object, ObjectBuilder, Type},
};

/// Describes a text field that has one of a fixed set of values.
pub fn one_of<'a>(values: impl IntoIterator<Item = &'a str>) -> Object {
    ObjectBuilder::new().schema_type(Type::String).enum_values(Some(values)).build()
}

/// Describes a list of such values.
pub fn some_of<'a>(values: impl IntoIterator<Item = &'a str>) -> Array {
    Array::new(one_of(values))
}

pub fn words_of<T: Keyword>() -> impl Iterator<Item = &'static str> {
    T::WORDS.iter().map(|(word, _)| *word)
}

/// How a text is always written.
pub struct Form {
    pub pattern: Regex,
    pub example: String,
}

pub enum Kind {
    Text,
    OneOf(Vec<String>),
    Form(Form),
    Number { is_unsigned: bool },
    Truth,
    Object,
}

pub struct Field {
    /// For a list, that of its items.
    pub kind: Kind,
    pub is_list: bool,
    pub is_optional: bool,
}

impl Field {
    pub fn one_of<'a>(words: impl IntoIterator<Item = &'a str>) -> Self {
        let kind = Kind::OneOf(words.into_iter().map(str::to_owned).collect());
        Self { kind, is_list: false, is_optional: false }
    }
}

fn items(list: Option<&Value>) -> impl Iterator<Item = &Value> {
    list.and_then(Value::as_array).into_iter().flatten()
}

fn has_type(schema: &Value, wanted: &str) -> bool {
    let named = schema.get("type");
    named.into_iter().chain(items(named)).any(|it| it == wanted)
}

/// The schemas that a type refers to, by name.
struct Named(BTreeMap<String, Value>);

impl Named {
    fn resolve<'a>(&'a self, schema: &'a Value) -> &'a Value {
        let name = schema.get("$ref").and_then(|it| it.as_str()?.rsplit('/').next());
        name.and_then(|name| self.0.get(name)).unwrap_or(schema)
    }

    fn kind(&self, schema: &Value) -> Kind {
        let schema = self.resolve(schema);
        let form = || {
            let pattern = Regex::new(schema.get("pattern")?.as_str()?).ok()?;
            let example = items(schema.get("examples")).next().or(schema.get("example"))?;
            Some(Form { pattern, example: example.as_str()?.to_owned() })
        };
        if let Some(item) = schema.get("items") {
            self.kind(item)
        } else if let words @ Some(_) = schema.get("enum") {
            Kind::OneOf(items(words).filter_map(Value::as_str).map(str::to_owned).collect())
        } else if has_type(schema, "integer") {
            Kind::Number { is_unsigned: schema.get("minimum").is_some() }
        } else if has_type(schema, "boolean") {
            Kind::Truth
        } else if has_type(schema, "object") {
            Kind::Object
        } else {
            form().map_or(Kind::Text, Kind::Form)
        }
    }

    /// A type with flattened parts is described as `allOf` them.
    fn add_fields(&self, schema: &Value, fields: &mut BTreeMap<String, Field>) {
        let schema = self.resolve(schema);
        items(schema.get("allOf")).for_each(|part| self.add_fields(part, fields));
        for (name, own) in schema.get("properties").and_then(Value::as_object).into_iter().flatten()
        {
            let field = Field {
                kind: self.kind(own),
                is_list: has_type(own, "array"),
                is_optional: !items(schema.get("required")).any(|it| it == name),
            };
            fields.insert(name.clone(), field);
        }
    }
}

pub fn fields_of<T: ToSchema>() -> BTreeMap<String, Field> {
    let mut named = Vec::new();
    T::schemas(&mut named);
    let named = Named(named.into_iter().map(|(name, schema)| (name, json!(schema))).collect());
    let mut fields = BTreeMap::new();
    named.add_fields(&json!(T::schema()), &mut fields);
    fields
}
