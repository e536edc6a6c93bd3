//! What the user asked for, and the verdicts that follow from it. Nothing here does I/O.
//!
//! Text becomes a [`Policy`] in `parse`. A policy and one workload's facts give that workload's
//! [`Plan`], which judges its opens.

mod allowance;
mod application;
mod conflict;
mod criteria;
mod filter;
mod group;
mod keyword;
mod learned;
mod model;
mod parse;
mod plan;
mod predefined;
mod problem;
mod rule;
mod rulebook;
mod service;
mod subject;
#[cfg(test)]
mod tests;

pub use self::{
    allowance::Allowance,
    application::{Application, MULTI_CALL, PROGRAM_DIRECTORIES, applet, is_multi_call},
    conflict::Conflict,
    criteria::{Criterion, Operator},
    filter::{Filter, clean},
    group::{ALL_CONTAINERS, Group, HOST_GROUP, Origin},
    keyword::{Behavior, Keyword, Mode, unknown},
    learned::{Learned, LearnedEntry, Topic},
    model::Policy,
    parse::{MAX_BYTES, Parsed, Source, group_from_json, parse},
    plan::{Access, Judgement, Plan, Reach, Ruling, Verdict},
    predefined::{is_package_database, is_package_manager, predefined_rules},
    problem::{Problem, Problems},
    rule::{Rule, RuleNumber, Technique},
    rulebook::Rulebook,
    service::service_name,
    subject::{SERVICE_PREFIX, Subject},
};
