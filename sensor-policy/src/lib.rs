//! What the user asked for, and the verdicts that follow from it. Nothing here does I/O.
//!
//! Text becomes a [`Policy`] in `parse`. A policy and one workload's facts give that workload's
//! [`Plan`], which judges its opens.

#![forbid(clippy::disallowed_methods)]

mod admission;
mod allowance;
mod application;
mod caller;
mod conflict;
mod criteria;
mod filter;
mod group;
mod group_names;
mod keyword;
mod layer;
mod learned;
mod manifest;
mod model;
mod neuvector_names;
mod numbers;
mod numeral;
mod parse;
mod plan;
mod predefined;
mod problem;
mod resource_id;
mod rule;
mod rulebook;
mod ruling;
mod selector;
mod service;
mod spec;
mod subject;
#[cfg(test)]
mod tests;
mod writer;

pub use self::{
    admission::{Candidate, Misfit, NAMESPACE_RULE_LIMIT, admit},
    allowance::Allowance,
    application::{Application, PROGRAM_DIRECTORIES, candidates},
    caller::{Caller, CallerSpec, ProcessOrigin},
    conflict::Conflict,
    criteria::{Criterion, Operator},
    filter::{Filter, Pattern, names_may_overlap},
    group::{ALL_CONTAINERS, Group, HOST_GROUP, Origin},
    group_names::check_group_name,
    keyword::{Behavior, LabelsMatch, Learn, Mode},
    layer::{Layer, Name},
    learned::{Approval, Learned, LearnedEntry, MAX_PER_RULE, Teaching, Topic},
    manifest::{Manifest, resource_name},
    model::Policy,
    neuvector_names::neuvector_names,
    numeral::Numeral,
    parse::{
        CheckedSpec, MAX_BYTES, Parsed, Source, check_accepted_spec, check_allowance, check_rule,
        check_spec, group_from_json, literal_if_refused, neuvectors_rule, parse,
    },
    plan::{Plan, Reach},
    predefined::{is_package_database, is_package_manager, predefined_rules},
    problem::{Problem, Problems},
    resource_id::{API_VERSION, ResourceId},
    rule::{Rule, RuleId, RuleNumber, Technique},
    rulebook::Rulebook,
    ruling::{Access, Judgement, Ruling, Verdict},
    selector::{Labels, Selector},
    service::service_name,
    spec::{AllowanceSpec, Defaults, GroupSpec, RuleSpec},
    subject::{
        ClusterLabels, NeuVectorNames, SERVICE_PREFIX, Subject, namespace_of, split_service,
    },
    writer::WriterSpec,
};
