//! One `FilePolicy` or `ClusterFilePolicy`: its versions, and the status that it should have.

#![forbid(clippy::disallowed_methods)]

use std::sync::Arc;

use sensor_policy::{
    CheckedSpec, Group, LearnedEntry, Misfit, Mode, Origin, Policy, ResourceId, Topic, namespace_of,
};
use sensor_text::text::visible_start;
use serde_json::value::RawValue;

use super::{
    definitions::{Condition, InForce, PolicyStatus},
    object::Object,
};

const ACCEPTED: &str = "Accepted";
/// The most errors or warnings that a message names, and the most characters of each.
const MAX_PROBLEMS: usize = 5;
const MAX_PROBLEM: usize = 400;

/// A valid spec.
pub struct Version {
    pub generation: i64,
    pub spec: Box<RawValue>,
    pub checked: CheckedSpec,
}

impl Version {
    /// Gives the errors in one sentence.
    pub fn new(id: &ResourceId, generation: i64, spec: &str) -> Result<Arc<Self>, String> {
        Self::of(generation, spec, sensor_policy::check_spec(id, spec, Origin::Kubernetes))
    }

    /// The same for a spec that has been in force, perhaps under an earlier release.
    pub fn accepted(id: &ResourceId, generation: i64, spec: &str) -> Result<Arc<Self>, String> {
        Self::of(generation, spec, sensor_policy::check_accepted_spec(id, spec))
    }

    fn of(
        generation: i64,
        spec: &str,
        checked: Result<CheckedSpec, Vec<String>>,
    ) -> Result<Arc<Self>, String> {
        let checked = checked.map_err(|errors| listed(&errors))?;
        let spec = RawValue::from_string(spec.to_owned()).map_err(|error| error.to_string())?;
        Ok(Arc::new(Self { generation, spec, checked }))
    }
}

fn listed(problems: &[String]) -> String {
    let shortened = |problem: &String| visible_start(problem, MAX_PROBLEM);
    let mut parts: Vec<_> = problems.iter().take(MAX_PROBLEMS).map(shortened).collect();
    if problems.len() > MAX_PROBLEMS {
        parts.push(format!("and {} more", problems.len() - MAX_PROBLEMS));
    }
    parts.join("; ")
}

fn sentence(text: &str) -> String {
    if text.ends_with(['.', '?']) { text.to_owned() } else { format!("{text}.") }
}

/// All that a status says, without its time and its copy of the spec.
#[derive(Clone, Default, PartialEq)]
pub struct Finding {
    pub observed_generation: i64,
    pub is_accepted: bool,
    pub reason: String,
    pub message: String,
    pub generation_in_force: Option<i64>,
}

/// The status as the API server has it.
#[derive(Default)]
struct Shown {
    finding: Finding,
    since: String,
    in_force: Option<Arc<Version>>,
}

pub struct Resource {
    pub uid: String,
    pub created: String,
    pub resource_version: String,
    generation: i64,
    /// With its errors, if it is invalid.
    pub latest: Result<Arc<Version>, String>,
    pub in_force: Option<Arc<Version>>,
    shown: Shown,
    /// This node's own.
    pub finding: Finding,
}

impl Resource {
    /// As it was before the sensor restarted.
    pub fn restored(uid: String, created: String, version: Arc<Version>) -> Self {
        Self {
            uid,
            created,
            resource_version: String::new(),
            generation: version.generation,
            latest: Ok(Arc::clone(&version)),
            in_force: Some(version),
            shown: Shown::default(),
            finding: Finding::default(),
        }
    }

    /// `before` is what was known under this name.
    pub fn read(id: &ResourceId, object: Object, before: Option<Self>) -> Self {
        let before = before.filter(|before| before.uid == object.metadata.uid);
        let generation = object.metadata.generation;
        let latest = match &before {
            // What was only restored has not been checked as this release checks a new spec.
            Some(before)
                if before.generation == generation && !before.resource_version.is_empty() =>
            {
                before.latest.clone()
            }
            _ => Version::new(id, generation, object.spec_text()),
        };
        let earlier = before.iter().flat_map(|it| it.in_force.iter().chain(&it.shown.in_force));
        let shown = Shown::read(id, object.status.as_deref(), latest.iter().chain(earlier));
        let (in_force, finding) = before.map(|it| (it.in_force, it.finding)).unwrap_or_default();
        Self {
            uid: object.metadata.uid,
            created: object.metadata.creation_timestamp.unwrap_or_default(),
            resource_version: object.metadata.resource_version,
            generation,
            latest,
            in_force,
            shown,
            finding,
        }
    }

    /// The version that keeps its place. The status settles that for the generations that it has
    /// seen, so that all nodes agree, even one that was not there.
    pub fn incumbent(&self) -> Option<&Arc<Version>> {
        let observed = self.shown.finding.observed_generation;
        let unseen = self.in_force.as_ref().filter(|own| own.generation > observed);
        unseen.or(self.shown.in_force.as_ref())
    }

    /// Notes which version is in force, and why that is not the latest.
    pub fn settle(
        &mut self,
        in_force: Option<Arc<Version>>,
        misfit: Option<Misfit>,
        local: &Policy,
        open_to_exec_sessions: &[LearnedEntry],
    ) {
        let kept = match &in_force {
            Some(version) => format!("Generation {} stays in force.", version.generation),
            None => "No version is in force.".to_owned(),
        };
        let refused = |cause: &str| format!("Refused: {} {kept}", sentence(cause));
        let (reason, message) = match (&self.latest, &misfit) {
            (Err(errors), _) => ("Invalid", refused(errors)),
            (_, Some(misfit)) => {
                let reason = if misfit.is_over_limit() { "OverLimit" } else { "Conflict" };
                (reason, refused(&listed(&[misfit.to_string()])))
            }
            (Ok(version), None) => match warnings(&version.checked, local, open_to_exec_sessions) {
                warnings if warnings.is_empty() => ("Valid", "The policy is valid.".to_owned()),
                warnings => {
                    ("ValidWithWarnings", format!("Warning: {}", sentence(&listed(&warnings))))
                }
            },
        };
        self.finding = Finding {
            observed_generation: self.generation,
            is_accepted: self.latest.is_ok() && misfit.is_none(),
            reason: reason.to_owned(),
            message,
            generation_in_force: in_force.as_ref().map(|version| version.generation),
        };
        self.in_force = in_force;
    }

    /// Whether its finding is about its latest generation.
    pub fn is_settled(&self) -> bool {
        self.finding.observed_generation == self.generation
    }

    pub fn shows_another_status(&self) -> bool {
        self.shown.finding != self.finding
    }

    /// Whether its status promises a version that this node does not enforce.
    pub fn falls_short_of_its_status(&self) -> bool {
        self.is_settled()
            && self.shown.finding.observed_generation == self.generation
            && self.shown.finding.generation_in_force > self.finding.generation_in_force
    }

    pub fn status(&self, now: jiff::Timestamp) -> PolicyStatus {
        let Finding { observed_generation, is_accepted, reason, message, .. } =
            self.finding.clone();
        let is_unchanged =
            self.shown.finding.is_accepted == is_accepted && !self.shown.since.is_empty();
        PolicyStatus {
            observed_generation,
            conditions: vec![Condition {
                r#type: ACCEPTED.to_owned(),
                status: if is_accepted { "True" } else { "False" }.to_owned(),
                reason,
                message,
                observed_generation,
                last_transition_time: if is_unchanged {
                    self.shown.since.clone()
                } else {
                    format!("{now:.0}")
                },
            }],
            in_force: self.in_force.as_ref().map(|version| InForce {
                generation: version.generation,
                rules: version.checked.group.rules.len() as i64,
                spec: version.spec.clone(),
            }),
        }
    }
}

/// Whether a policy's Protect may come with this entry: one of its own rules has learned it, or a rule for
/// all namespaces has learned it in the policy's namespace.
fn comes_with(group: &Group, LearnedEntry { topic, .. }: &LearnedEntry) -> bool {
    let is_for_all =
        || ResourceId::of_group(&topic.rule_group).is_none_or(|id| id.namespace.is_none());
    let is_in_namespace = group
        .namespace
        .as_deref()
        .is_some_and(|own| namespace_of(&topic.service_group) == Some(own));
    topic.rule_group == group.name || (is_in_namespace && is_for_all())
}

/// The spec's own warnings, what exec sessions have taught, and where the node's policy overrides its mode.
fn warnings(
    checked: &CheckedSpec,
    local: &Policy,
    open_to_exec_sessions: &[LearnedEntry],
) -> Vec<String> {
    let mut warnings = checked.warnings.clone();
    if checked.group.mode == Some(Mode::Protect) {
        let entries = open_to_exec_sessions.iter().filter(|it| comes_with(&checked.group, it));
        warnings.extend(entries.map(|entry| {
            let LearnedEntry { topic: Topic { service_group, filter, .. }, caller, .. } = entry;
            let program = &caller.application;
            format!("any exec session of {service_group} may use {program} for {filter} (learned entry {})", entry.id())
        }));
    }
    let (Some(namespace), Some(mode)) = (&checked.group.namespace, checked.group.mode) else {
        return warnings;
    };
    if local.system_namespaces.iter().any(|system| **system == **namespace) {
        if mode == Mode::Protect && checked.group.spares_system_namespaces {
            warnings
                .push("this is a system namespace, where its Protect denies nothing".to_owned());
        }
    } else if mode < local.default_mode {
        let default = local.default_mode.title();
        warnings.push(format!("it cannot lower a pod's mode, which is {default} by default"));
    }
    warnings
}

impl Shown {
    /// `known` are the versions that need not be checked again. A status that is not ours counts as none.
    fn read<'a>(
        id: &ResourceId,
        status: Option<&RawValue>,
        mut known: impl Iterator<Item = &'a Arc<Version>>,
    ) -> Self {
        let mut read = || {
            let status: PolicyStatus = serde_json::from_str(status?.get()).ok()?;
            let condition = status.conditions.into_iter().find(|it| it.r#type == ACCEPTED)?;
            let in_force = match &status.in_force {
                Some(InForce { generation, spec, .. }) => {
                    let known = known.find(|it| it.generation == *generation).cloned();
                    Some(known.or_else(|| Version::accepted(id, *generation, spec.get()).ok())?)
                }
                None => None,
            };
            let finding = Finding {
                observed_generation: status.observed_generation,
                is_accepted: condition.status == "True",
                reason: condition.reason,
                message: condition.message,
                generation_in_force: status.in_force.map(|it| it.generation),
            };
            Some(Self { finding, since: condition.last_transition_time, in_force })
        };
        read().unwrap_or_default()
    }
}
