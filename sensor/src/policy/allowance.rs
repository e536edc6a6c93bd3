//! An amendment that lets more applications through one rule, named by its number.

use serde::Serialize;

use super::{Application, RuleNumber};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Allowance {
    pub rule: RuleNumber,
    /// The one service group that it holds in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    pub applications: Vec<Application>,
}
