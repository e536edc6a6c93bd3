//! Reading JSON whose shape is another program's to decide.

use std::io::Read;

use serde_json::Value;

const MAX_JSON: u64 = 8 << 20;

/// The elements of an array. Anything else has none.
pub fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// A JSON value as the values of a setting: none for null and the empty string, one for each element.
pub fn values_of(value: &Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::String(text) => {
            Vec::from_iter(Some(text.trim().to_owned()).filter(|it| !it.is_empty()))
        }
        Value::Array(elements) => elements.iter().flat_map(values_of).collect(),
        other => vec![other.to_string()],
    }
}

/// The value at a path such as `Swarm.Managers`.
pub fn at<'a>(value: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(value, |value, key| &value[key])
}

/// Lays one document over another: mappings key by key, and anything else whole.
pub fn merge(base: &mut Value, patch: Value) {
    match (base, patch) {
        (Value::Object(base), Value::Object(patch)) => patch
            .into_iter()
            .for_each(|(key, value)| merge(base.entry(key).or_insert(Value::Null), value)),
        (_, Value::Null) => {}
        (base, patch) => *base = patch,
    }
}

/// Reads one document, of at most [`MAX_JSON`] bytes.
pub fn parse(stream: impl Read) -> anyhow::Result<Value> {
    Ok(serde_json::from_slice(&bytes(stream)?)?)
}

/// The same, unparsed.
pub fn bytes(stream: impl Read) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.take(MAX_JSON + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(bytes.len() as u64 <= MAX_JSON, "it is larger than {} MiB", MAX_JSON >> 20);
    Ok(bytes)
}
