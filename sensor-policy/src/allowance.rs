//! An amendment that lets more applications through one rule, named by its number.

use serde::{Serialize, Serializer};

use crate::{Application, Caller, RuleNumber, WriterSpec};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Allowance {
    pub rule: RuleNumber,
    /// The one service group that it applies in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    pub applications: Vec<Application>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub callers: Vec<Caller>,
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "writers")]
    pub ignore_changes_by: Vec<Caller>,
}

fn writers<S: Serializer>(writers: &[Caller], out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(writers.iter().map(WriterSpec::from))
}

impl Allowance {
    pub fn entries(&self) -> impl Iterator<Item = Caller> {
        self.applications.iter().cloned().map(Caller::from).chain(self.callers.iter().cloned())
    }
}
