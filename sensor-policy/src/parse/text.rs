//! The parts that our format and NeuVector's resources write in the same way.

use serde::Deserialize;
use serde_saphyr::Spanned;

/// A scalar as it is written, with its place in the file.
pub type Text = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CriterionText {
    pub key: Text,
    pub op: Text,
    pub value: Option<String>,
}

pub fn line<T>(value: &Spanned<T>) -> Option<u64> {
    Some(value.referenced.line())
}
