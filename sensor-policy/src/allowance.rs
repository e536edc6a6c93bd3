//! An amendment that lets more applications through one rule, named by its number.

use serde::Serialize;

use crate::{Application, Caller, RuleNumber};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Allowance {
    pub rule: RuleNumber,
    /// The one service group that it applies in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    pub applications: Vec<Application>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub callers: Vec<Caller>,
    /// These apply in every service.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ignore_changes_by: Vec<Application>,
}

impl Allowance {
    pub fn entries(&self) -> impl Iterator<Item = Caller> {
        self.applications.iter().cloned().map(Caller::from).chain(self.callers.iter().cloned())
    }
}
