//! Reads a value of a document into a type of `spec`. An unknown key is an error, with a suggestion.

use std::fmt;

use sensor_text::{
    keyword::{Keyword as _, unknown},
    node::{Node, Value},
};
use serde::{
    Deserializer,
    de::{
        self, IntoDeserializer, Unexpected, Visitor,
        value::{MapDeserializer, SeqDeserializer},
    },
};

use super::place::Place;

/// How the scalars of a document are read.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Scalars {
    /// Each is whatever its key needs, so `value: 3` is text and `recursive: "yes"` is true.
    #[default]
    ByKey,
    /// Each has the type that it looks like, as Kubernetes' API server demands.
    ByLook,
}

#[derive(Debug)]
pub struct Error {
    pub message: String,
    /// The path and the line of the innermost value that it is about.
    pub place: Option<(String, Option<u64>)>,
}

impl Error {
    fn at(self, place: &Place<'_>) -> Self {
        Self { place: self.place.or_else(|| Some((place.to_string(), place.line))), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), place: None }
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format_args!("the key `{key}` is missing"))
    }
}

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub place: Place<'a>,
    pub scalars: Scalars,
}

/// Refuses the first key of a map that is not among the `known` ones.
pub fn check_keys(place: &Place<'_>, known: &[&str], suggested: &[&str]) -> Result<(), Error> {
    let entries = place.node.map_or(&[][..], Node::entries);
    match entries.iter().filter(|it| !known.contains(&it.key.as_str())).min_by_key(|it| it.line) {
        Some(entry) => {
            Err(error_at(&place.at_key(&entry.key), unknown("key", &entry.key, suggested)))
        }
        None => Ok(()),
    }
}

fn error_at(place: &Place<'_>, message: impl fmt::Display) -> Error {
    <Error as de::Error>::custom(message).at(place)
}

impl<'a> Reader<'a> {
    fn value(&self) -> &'a Value {
        self.place.node.map_or(&Value::Null, |node| &node.value)
    }

    /// A scalar's spelling, if its key decides what it is.
    fn spelling(&self) -> Option<&'a str> {
        if self.scalars == Scalars::ByKey { self.place.node?.text() } else { None }
    }

    /// Whether no value stands for an empty list or map. In a resource, `matchLabels:` would select every pod.
    fn may_be_left_empty(&self) -> bool {
        self.scalars == Scalars::ByKey
    }

    fn single_value<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let read = match self.value() {
            Value::Text(text) => visitor.visit_str(text),
            Value::Literal(it) => {
                it.meaning.clone().deserialize_any(visitor).map_err(de::Error::custom)
            }
            Value::Null | Value::List(_) | Value::Map(_) => Err(self.wrong_type("a single value")),
        };
        read.map_err(|error: Error| error.at(&self.place))
    }

    fn wrong_type(&self, expected: &str) -> Error {
        let found = match self.value() {
            Value::Null => Unexpected::Other("no value"),
            Value::Text(text) => Unexpected::Str(text),
            Value::Literal(literal) => Unexpected::Other(&literal.spelling),
            Value::List(_) => Unexpected::Other("a list"),
            Value::Map(_) => Unexpected::Other("a map"),
        };
        <Error as de::Error>::invalid_type(found, &expected).at(&self.place)
    }
}

impl<'de> IntoDeserializer<'de, Error> for Reader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Error;

    /// A type that may be text or a map gets this reader for the map, so that its keys are checked.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value() {
            Value::Map(_) => visitor.visit_newtype_struct(self),
            _ => self.deserialize_string(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.spelling().map(bool::from_word) {
            Some(word) => visitor.visit_bool(word.map_err(|cause| error_at(&self.place, cause))?),
            None => self.single_value(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.spelling() {
            Some(text) => visitor.visit_str(text),
            None => self.single_value(visitor),
        }
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match (self.scalars, self.value()) {
            (Scalars::ByLook, Value::Text(_)) => Err(self.wrong_type("a whole number")),
            _ => self.deserialize_string(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.place.value().is_some() { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let length = match self.value() {
            Value::Null if self.may_be_left_empty() => 0,
            Value::List(items) => items.len(),
            _ => return Err(self.wrong_type("a list")),
        };
        let items = (0..length).map(|at| Reader { place: self.place.index(at), ..self });
        visitor.visit_seq(SeqDeserializer::new(items))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let keys = match self.value() {
            Value::Null if self.may_be_left_empty() => &[][..],
            Value::Map(entries) => entries,
            _ => return Err(self.wrong_type("a map")),
        };
        let keys = keys.iter().map(|entry| entry.key.as_str());
        let entries = keys.map(|key| (key, Reader { place: self.place.key(key), ..self }));
        visitor.visit_map(MapDeserializer::new(entries)).map_err(|it: Error| it.at(&self.place))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        check_keys(&self.place, keys, keys)?;
        // A caller's key without a value would silently make the entry wider.
        let mut entries = self.place.node.into_iter().flat_map(Node::entries);
        if let Some(entry) = entries.find(|it| name == "CallerSpec" && it.node.is_null()) {
            let cause = "a caller's key has no value; give one, or leave the key out";
            return Err(error_at(&self.place.at_key(&entry.key), cause));
        }
        self.deserialize_map(visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 u8 u16 u32 u64 f32 f64 char str bytes byte_buf unit unit_struct newtype_struct
        tuple tuple_struct enum identifier
    }
}
