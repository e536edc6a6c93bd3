//! Decides which version of each Kubernetes resource is in force.
//!
//! Policy files come first, then the cluster's resources, and then each namespace by itself. Within
//! one of those scopes, what is in force keeps its place: a change that does not fit is refused, and
//! never pushes another resource out.

use std::sync::Arc;

use crate::{Conflict, Group, Policy, criteria, numbers::Numbers};

/// The default for the most rules that one namespace may have.
pub const NAMESPACE_RULE_LIMIT: usize = 256;
/// The most that the expressions and globs of one namespace may take.
pub(super) const NAMESPACE_EXPRESSION_BYTES: usize = 4 << 20;

/// How many applications a namespace may list for each rule of its limit. Each selected container
/// has a copy of them.
const APPLICATIONS_PER_RULE: usize = 8;

/// One resource.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub namespace: Option<&'a str>,
    /// `None` if its latest version is invalid.
    pub latest: Option<&'a Arc<Group>>,
    /// The version that has been in force.
    pub incumbent: Option<&'a Arc<Group>>,
}

#[derive(Debug, Default)]
pub struct Admission {
    pub in_force: Option<Arc<Group>>,
    /// Why its latest version, which is valid, is not the one in force.
    pub refusal: Option<Misfit>,
}

#[derive(Debug, thiserror::Error)]
pub enum Misfit {
    #[error("the sensor's policy files or its API define a group of the same name, `{0}`")]
    NameTaken(String),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error("the namespace would have {rules} rules, and its limit is {limit}")]
    TooManyRules { rules: usize, limit: usize },
    #[error(
        "the namespace's regular expressions and globs would need more than {} MiB",
        NAMESPACE_EXPRESSION_BYTES >> 20
    )]
    TooManyExpressions,
    #[error("the namespace would list {applications} applications, and its limit is {limit}")]
    TooManyApplications { applications: usize, limit: usize },
}

impl Misfit {
    pub fn is_over_limit(&self) -> bool {
        !matches!(self, Self::NameTaken(_) | Self::Conflict(Conflict::SameNumber { .. }))
    }
}

/// What the groups that were admitted so far have taken.
struct Room<'a> {
    local: &'a Policy,
    rule_limit: usize,
    numbers: Numbers,
    /// These are for the scope in hand.
    rules: usize,
    applications: usize,
    expression_bytes: usize,
}

/// What a group counts for against its namespace's limit. One without rules is not free, and a filter
/// counts once for each path that it stands for.
pub(super) fn counted_rules(group: &Group) -> usize {
    group.rules.iter().map(|rule| rule.filter.patterns().len()).sum::<usize>().max(1)
}

fn counted_applications(group: &Group) -> usize {
    group.rules.iter().map(|rule| rule.named_applications().count()).sum()
}

impl Room<'_> {
    fn take(&mut self, group: &Group) -> Result<(), Misfit> {
        let rules = self.rules + counted_rules(group);
        let bytes = self.expression_bytes + group.expression_bytes();
        let applications = self.applications + counted_applications(group);
        let limit = self.rule_limit.saturating_mul(APPLICATIONS_PER_RULE);
        let is_tenant = group.namespace.is_some();
        if self.local.group(&group.name).is_some() {
            return Err(Misfit::NameTaken(group.name.clone()));
        } else if is_tenant && rules > self.rule_limit {
            return Err(Misfit::TooManyRules { rules, limit: self.rule_limit });
        } else if is_tenant && applications > limit {
            return Err(Misfit::TooManyApplications { applications, limit });
        } else if is_tenant && bytes > NAMESPACE_EXPRESSION_BYTES {
            return Err(Misfit::TooManyExpressions);
        } else if bytes > criteria::MAX_BYTES {
            return Err(Conflict::ExpressionsTooLarge(criteria::MAX_BYTES).into());
        }
        self.numbers.take(group)?;
        self.rules = rules;
        self.applications = applications;
        self.expression_bytes = bytes;
        Ok(())
    }

    fn release(&mut self, group: &Group) {
        self.numbers.release(group);
        self.rules -= counted_rules(group);
        self.applications -= counted_applications(group);
        self.expression_bytes -= group.expression_bytes();
    }

    /// Takes all of these groups, or none.
    fn take_all(&mut self, groups: &[&Arc<Group>]) -> bool {
        let taken = groups.iter().take_while(|group| self.take(group).is_ok()).count();
        if taken < groups.len() {
            groups.iter().take(taken).for_each(|group| self.release(group));
        }
        taken == groups.len()
    }

    /// Puts a new version in the place of the one in force, if it fits there.
    fn replace(&mut self, admission: &mut Admission, latest: &Arc<Group>) {
        if let Some(old) = &admission.in_force {
            self.release(old);
        }
        admission.refusal = self.take(latest).err();
        admission.in_force = match admission.refusal {
            None => Some(Arc::clone(latest)),
            Some(_) => admission.in_force.take().filter(|old| self.take(old).is_ok()),
        };
    }

    fn admit_scope(&mut self, candidates: &[Candidate<'_>]) -> Vec<Admission> {
        let admitted =
            |group: Option<&Arc<Group>>| Admission { in_force: group.cloned(), refusal: None };
        // Changes that fit only together, such as a swap of two numbers, are taken here.
        let wanted = || candidates.iter().map(|it| it.latest.or(it.incumbent));
        if self.take_all(&Vec::from_iter(wanted().flatten())) {
            return wanted().map(admitted).collect();
        }
        let kept = candidates.iter().map(|it| it.incumbent.filter(|old| self.take(old).is_ok()));
        let mut admissions: Vec<_> = kept.map(admitted).collect();
        // One change may make room for another that came before it.
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for (candidate, admission) in candidates.iter().zip(&mut admissions) {
                let is_in_force = |it: &&Arc<Group>| {
                    admission.in_force.as_ref().is_some_and(|x| Arc::ptr_eq(x, it))
                };
                if let Some(latest) = candidate.latest.filter(|it| !is_in_force(it)) {
                    self.replace(admission, latest);
                    has_changed |= admission.refusal.is_none();
                }
            }
        }
        admissions
    }
}

/// One admission for each candidate. `local` has the node's files and stored groups. The candidates
/// are sorted by namespace, with the cluster's first, and then from the oldest to the newest.
pub fn admit(local: &Policy, rule_limit: usize, candidates: &[Candidate<'_>]) -> Vec<Admission> {
    let mut room = Room {
        local,
        rule_limit,
        numbers: local.numbers(),
        rules: 0,
        applications: 0,
        expression_bytes: 0,
    };
    let mut admissions = Vec::new();
    for scope in candidates.chunk_by(|a, b| a.namespace == b.namespace) {
        room.rules = 0;
        room.applications = 0;
        let is_clusters = scope.iter().all(|it| it.namespace.is_none());
        room.expression_bytes = if is_clusters { local.expression_bytes() } else { 0 };
        admissions.extend(room.admit_scope(scope));
    }
    admissions
}
