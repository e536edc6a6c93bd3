//! A YAML or JSON value as it is written: each part knows its line, and each scalar its spelling.

use std::{fmt, ops::Range};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_json::Value as Json;
use serde_saphyr::Spanned;

#[derive(Clone, Debug, Default)]
pub struct Node {
    /// From 1. JSON that is not from a file has none.
    pub line: Option<u64>,
    pub value: Value,
}

#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Text(String),
    Literal(Box<Literal>),
    List(Vec<Node>),
    /// Sorted by key.
    Map(Vec<Entry>),
}

/// A scalar that looks like a number or a truth value. Its author may have meant text, as in `tag: 1.10`.
#[derive(Clone, Debug)]
pub struct Literal {
    pub spelling: String,
    pub meaning: Json,
    /// Its bytes in the file.
    span: Range<usize>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    /// That of the key.
    pub line: Option<u64>,
    pub node: Node,
}

impl Value {
    fn literal(meaning: impl Into<Json>) -> Self {
        let meaning = meaning.into();
        Self::Literal(Box::new(Literal { spelling: meaning.to_string(), meaning, span: 0..0 }))
    }

    pub fn map(entries: impl IntoIterator<Item = Entry>) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort_by(|one, other| one.key.cmp(&other.key));
        entries.shrink_to_fit();
        Self::Map(entries)
    }
}

impl Node {
    /// Empty unless it is a map.
    pub fn entries(&self) -> &[Entry] {
        match &self.value {
            Value::Map(entries) => entries,
            _ => &[],
        }
    }

    /// Empty unless it is a list.
    pub fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            _ => &[],
        }
    }

    pub fn entry(&self, key: &str) -> Option<&Entry> {
        let entries = self.entries();
        entries.get(entries.binary_search_by(|entry| entry.key.as_str().cmp(key)).ok()?)
    }

    /// A scalar as it is written.
    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            Value::Literal(literal) => Some(&literal.spelling),
            Value::Null | Value::List(_) | Value::Map(_) => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    pub fn to_json(&self) -> Json {
        match &self.value {
            Value::Null => Json::Null,
            Value::Text(text) => text.as_str().into(),
            Value::Literal(literal) => literal.meaning.clone(),
            Value::List(items) => items.iter().map(Self::to_json).collect(),
            Value::Map(entries) => entries.iter().map(|it| (&it.key, it.node.to_json())).collect(),
        }
    }

    /// The parser gives only the meaning of a literal. `file` is the text that it has read.
    pub(crate) fn restore_spelling(&mut self, file: &str) {
        match &mut self.value {
            Value::Null | Value::Text(_) => {}
            Value::Literal(literal) => {
                if let Some(spelling) = file.get(literal.span.clone()) {
                    spelling.clone_into(&mut literal.spelling);
                }
            }
            Value::List(items) => items.iter_mut().for_each(|it| it.restore_spelling(file)),
            Value::Map(entries) => entries.iter_mut().for_each(|it| it.node.restore_spelling(file)),
        }
    }
}

impl From<Json> for Node {
    fn from(json: Json) -> Self {
        let entry = |(key, json): (String, Json)| Entry { key, line: None, node: json.into() };
        let value = match json {
            Json::Null => Value::Null,
            Json::String(text) => Value::Text(text),
            Json::Bool(_) | Json::Number(_) => Value::literal(json),
            Json::Array(items) => Value::List(items.into_iter().map(Self::from).collect()),
            Json::Object(entries) => Value::map(entries.into_iter().map(entry)),
        };
        Self { line: None, value }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let Spanned { mut value, referenced, defined } = Spanned::deserialize(input)?;
        if let Value::Literal(literal) = &mut value {
            let start = defined.span().byte_offset().unwrap_or(0) as usize;
            literal.span = start..start + defined.span().byte_len().unwrap_or(0) as usize;
        }
        Ok(Self { line: Some(referenced.line()), value })
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(AnyValue)
    }
}

struct AnyValue;

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.to_owned()))
    }

    fn visit_bool<E>(self, meaning: bool) -> Result<Value, E> {
        Ok(Value::literal(meaning))
    }

    fn visit_i64<E>(self, meaning: i64) -> Result<Value, E> {
        Ok(Value::literal(meaning))
    }

    fn visit_u64<E>(self, meaning: u64) -> Result<Value, E> {
        Ok(Value::literal(meaning))
    }

    fn visit_i128<E>(self, meaning: i128) -> Result<Value, E> {
        Ok(Value::literal(meaning as f64))
    }

    fn visit_u128<E>(self, meaning: u128) -> Result<Value, E> {
        Ok(Value::literal(meaning as f64))
    }

    fn visit_f64<E>(self, meaning: f64) -> Result<Value, E> {
        Ok(Value::literal(meaning))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element()? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut entries = Vec::new();
        while let Some((key, node)) = map.next_entry::<Spanned<String>, _>()? {
            entries.push(Entry { line: Some(key.referenced.line()), key: key.value, node });
        }
        Ok(Value::map(entries))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use crate::yaml;

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 512, ..testbed::seeded() })]

        #[test]
        fn a_scalar_keeps_its_spelling_wherever_it_stands(
            scalar in r"[-+]?(0[xob]?)?[0-9][0-9_.eE]{0,4}|[1-9][0-9]{18,42}|1e9[0-9]{2}|-?\.(inf|Inf|NaN|nan)|[yYnN]|[Oo]n|OFF|True|yes",
            marks in "\u{feff}{0,2}",
            end in "\r?\n",
        ) {
            let file = format!(
                "{marks}# é{end}é: &all{end}  é: &one {scalar}{end}  b: {scalar} # é{end}\
                 flow: {{a: {scalar}, b: *one}}{end}merged: {{<<: *all}}{end}"
            );
            let document = yaml::nodes(file.as_bytes(), 100).ok().unwrap().remove(0);
            let maps = document.entries().iter().map(|it| it.node.entries());
            let scalars = Vec::from_iter(maps.flatten().map(|it| it.node.text()));
            prop_assert_eq!(scalars, [Some(scalar.as_str()); 6]);
            let as_text: BTreeMap<String, BTreeMap<String, String>> =
                serde_saphyr::from_str(file.trim_start_matches('\u{feff}')).unwrap();
            prop_assert_eq!(&as_text["flow"]["a"], &scalar);
        }
    }
}
