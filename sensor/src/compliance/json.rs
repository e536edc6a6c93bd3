//! Reading JSON whose shape is another program's to decide.

use serde_json::Value;

/// The elements of an array. Anything else has none.
pub fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
