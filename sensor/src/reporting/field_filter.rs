//! NeuVector's filter on one field of an item: `f_<field>=[<operator>,]<value>`.

use std::cmp::Ordering;

use sensor_text::keyword::{Keyword, unknown};
use serde_json::Value;
use utoipa::{
    PartialSchema,
    openapi::{RefOr, Schema},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operator {
    Equal,
    NotEqual,
    In,
    NotIn,
    Above,
    AtLeast,
    Below,
    AtMost,
    Prefix,
}

impl Keyword for Operator {
    const KIND: &'static str = "operator";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("eq", Self::Equal),
        ("neq", Self::NotEqual),
        ("in", Self::In),
        ("notin", Self::NotIn),
        ("gt", Self::Above),
        ("gte", Self::AtLeast),
        ("lt", Self::Below),
        ("lte", Self::AtMost),
        ("prefix", Self::Prefix),
    ];
}

#[derive(Clone, Debug)]
pub struct Filter {
    pub field: String,
    operator: Operator,
    pub value: String,
}

/// A value as it is compared.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

impl Filter {
    /// `None` if the key is not a filter's.
    pub fn parse(key: &str, value: &str) -> Option<Self> {
        let field = key.strip_prefix("f_")?.to_owned();
        // A value may contain a comma of its own.
        let parts = value
            .split_once(',')
            .and_then(|(word, rest)| Some((Operator::from_word(word).ok()?, rest)));
        let (operator, value) = parts.unwrap_or((Operator::Equal, value));
        Some(Self { field, operator, value: value.to_owned() })
    }

    /// Whether any of these values would pass.
    pub fn passes_any(&self, values: &[&str]) -> bool {
        values.iter().any(|value| self.matches(&serde_json::json!({&self.field: value})))
    }

    pub fn matches(&self, item: &Value) -> bool {
        let found = &item[&self.field];
        let values = found.as_array().map_or(std::slice::from_ref(found), Vec::as_slice);
        let negated = matches!(self.operator, Operator::NotEqual | Operator::NotIn);
        values.iter().any(|value| self.hits(value)) != negated
    }

    fn hits(&self, found: &Value) -> bool {
        let ordering = || match found {
            Value::Null => None,
            Value::Number(number) => number.as_f64()?.partial_cmp(&self.value.parse().ok()?),
            other => Some(text(other).cmp(&self.value)),
        };
        match self.operator {
            Operator::Equal | Operator::NotEqual => text(found) == self.value,
            Operator::In | Operator::NotIn => {
                let found = text(found).to_lowercase();
                self.value.to_lowercase().split('|').any(|part| found.contains(part))
            }
            Operator::Above => ordering().is_some_and(Ordering::is_gt),
            Operator::AtLeast => ordering().is_some_and(Ordering::is_ge),
            Operator::Below => ordering().is_some_and(Ordering::is_lt),
            Operator::AtMost => ordering().is_some_and(Ordering::is_le),
            Operator::Prefix => text(found).starts_with(&self.value),
        }
    }
}

/// Checks filters, and other uses of fields, against a type: a misspelt field would silently match nothing.
pub fn check<'a, T: PartialSchema>(
    filters: &'a [Filter],
    other_fields: impl IntoIterator<Item = &'a String>,
) -> Result<(), String> {
    let mut used = filters.iter().map(|filter| &filter.field).chain(other_fields).peekable();
    let Some(RefOr::T(Schema::Object(item))) = used.peek().map(|_| T::schema()) else {
        return Ok(());
    };
    let known: Vec<_> = item.properties.keys().map(String::as_str).collect();
    if let Some(field) = used.find(|field| !known.contains(&field.as_str())) {
        return Err(unknown("field", field, &known));
    }
    let is_number = |field| {
        let schema = serde_json::json!(item.properties.get(field));
        schema.get("type").is_some_and(|it| it.to_string().contains("integer"))
    };
    let misfit = filters.iter().find(|it| {
        let is_text = matches!(it.operator, Operator::In | Operator::NotIn) || it.value.is_empty();
        !is_text && is_number(&it.field) && it.value.parse::<i128>().is_err()
    });
    misfit.map_or(Ok(()), |Filter { field, value, .. }| {
        let operators = Vec::from_iter(Operator::WORDS.iter().map(|(word, _)| *word)).join(", ");
        Err(format!(
            "`{field}` is a number, and `{}` is not; the operators are {operators}",
            value.escape_debug()
        ))
    })
}
