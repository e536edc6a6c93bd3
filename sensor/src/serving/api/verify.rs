//! Proof that the rules are in force on this node.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use axum::{Json, extract::State};
use futures_util::{StreamExt as _, stream};
use sensor_kernel::cgroupfs::CgroupId;
use sensor_policy::{HOST_GROUP, Mode, Rule, RuleId};
use sensor_text::{keyword::Keyword as _, text};
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use utoipa::ToSchema;

use super::{Reply, Sensor, Shared, error::Code, extract::Segment, server::REQUEST_TIMEOUT};
use crate::{
    enforcement::{
        guard::{Guard, State as GuardState},
        inbox::{Proof, ProofOutcome},
    },
    workload::Unidentified,
};

/// How many containers are proved at a time.
const AT_ONCE: usize = 32;
/// How soon a container that is being armed, or is busy, is asked again.
const RETRY: Duration = Duration::from_millis(50);
/// A proof fails if its container ends, or its file is deleted, under it. The sensor has heard of that
/// within this time, and then tries once more.
const SECOND_TRY: Duration = Duration::from_millis(1500);

#[derive(Serialize, ToSchema)]
pub struct Verification {
    /// False if a workload is not armed, if a proof has failed, or if nothing was proved.
    ok: bool,
    /// Why `ok` is false.
    reason: Option<&'static str>,
    /// Each blocking rule once, with its result over all of the workloads.
    rules: Vec<RuleResult>,
    workloads: Vec<VerifiedWorkload>,
    /// These are not guarded either. They are no workloads, so they do not change `ok`.
    unidentified: Vec<Unidentified>,
    /// Set by `--cgroup-prefix`. Containers are not looked for in other cgroups.
    cgroup_prefix: Option<String>,
}

#[serde_with::skip_serializing_none]
#[derive(Serialize, ToSchema)]
pub struct VerifiedWorkload {
    id: String,
    name: String,
    /// Only in `protect` does a proved rule deny.
    mode: &'static str,
    guard: &'static str,
    /// False if it is not armed, or a proof has failed.
    ok: bool,
    /// Whether any of its rules was found to be in force.
    proved: bool,
    /// Why it is not armed, is armed in part, or could not be asked.
    reason: Option<String>,
    /// Its blocking rules, by number.
    rules: Vec<VerifiedRule>,
}

#[serde_with::skip_serializing_none]
#[derive(Serialize, ToSchema)]
pub struct VerifiedRule {
    number: u32,
    filter: String,
    behavior: &'static str,
    result: ProofResult,
    /// The file that was opened.
    file_path: Option<String>,
    reason: Option<String>,
    #[serde(skip)]
    rule: Arc<Rule>,
}

/// Of a rule's results in several workloads, the last in this order counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProofResult {
    /// The rule selects no workload that could be asked.
    NoWorkload,
    /// A `block_drift` rule whose workloads are all in Discover, where it does nothing.
    Inactive,
    /// The rule covers no file.
    NoFile,
    /// A `block_drift` rule whose marks are in place. No exec is tried.
    Marked,
    Proved,
    /// The rule is only partly in force.
    Partial,
    Failed,
}

impl ProofResult {
    fn is_in_force(self) -> bool {
        matches!(self, Self::Marked | Self::Proved | Self::Partial)
    }
}

#[derive(Serialize, ToSchema)]
pub struct RuleResult {
    number: u32,
    group: String,
    filter: String,
    result: ProofResult,
}

impl VerifiedRule {
    /// What this says about the rule, in a workload of this mode.
    fn counted(&self, mode: &str) -> ProofResult {
        let does_nothing = mode == Mode::Discover.word() && !self.rule.behavior.blocks_opens();
        if does_nothing && self.result.is_in_force() { ProofResult::Inactive } else { self.result }
    }
}

impl From<Proof> for VerifiedRule {
    fn from(Proof { rule, path, outcome }: Proof) -> Self {
        let (result, reason) = match outcome {
            ProofOutcome::Proved => (ProofResult::Proved, None),
            ProofOutcome::Marked(checked) => (ProofResult::Marked, Some(checked)),
            ProofOutcome::Partial(reason) => (ProofResult::Partial, Some(reason)),
            ProofOutcome::NoFile => (ProofResult::NoFile, rule.filter.why_never_guarded()),
            ProofOutcome::Failed(reason) => (ProofResult::Failed, Some(reason)),
        };
        Self {
            number: rule.number.get(),
            filter: rule.filter.to_string(),
            behavior: rule.behavior.word(),
            result,
            file_path: path.as_deref().map(text::path),
            reason,
            rule,
        }
    }
}

/// The proofs of the container with this cgroup, if it is armed and answers in time. `None` if it has ended.
async fn attempt(sensor: &Sensor, cgroup: CgroupId) -> Option<(Arc<Guard>, Option<Vec<Proof>>)> {
    let deadline = Instant::now() + REQUEST_TIMEOUT;
    loop {
        let guard = sensor.openers.guards.get(cgroup)?;
        if guard.state() == GuardState::Unguarded || Instant::now() >= deadline {
            return Some((guard, None));
        }
        if let Some(asked) = guard.prove()
            && let Ok(Ok(proofs)) = timeout_at(deadline, asked).await
        {
            return Some((guard, Some(proofs)));
        }
        sleep(RETRY).await;
    }
}

/// `None` if it has ended meanwhile.
async fn verify(sensor: Arc<Sensor>, cgroup: CgroupId) -> Option<VerifiedWorkload> {
    let has_failed = |proof: &Proof| matches!(proof.outcome, ProofOutcome::Failed(_));
    let (mut guard, mut proofs) = attempt(&sensor, cgroup).await?;
    if proofs.iter().flatten().any(has_failed) {
        sleep(SECOND_TRY).await;
        (guard, proofs) = attempt(&sensor, cgroup).await?;
    }
    let ok = proofs.as_ref().is_some_and(|proofs| !proofs.iter().any(has_failed));
    let (state, reason) = guard.state_and_reason();
    let reason = match (state, &proofs) {
        (GuardState::Arming, None) => {
            Some("it has not started, or is still being armed".to_owned())
        }
        (GuardState::Armed | GuardState::Partial, None) => {
            Some("its files cannot be looked at just now; a volume may be hung".to_owned())
        }
        _ => reason,
    };
    let mode = guard.plan().mode.word();
    let mut rules = Vec::from_iter(proofs.into_iter().flatten().map(VerifiedRule::from));
    rules.sort_by_key(|rule| rule.number);
    Some(VerifiedWorkload {
        id: guard.workload.id.clone(),
        name: guard.workload.subject.name.clone(),
        mode,
        guard: state.word(),
        ok,
        proved: rules.iter().any(|rule| rule.counted(mode).is_in_force()),
        reason,
        rules,
    })
}

/// The blocking rules among `expected`, and those that were tried.
fn results_by_rule(expected: &[Arc<Rule>], workloads: &[VerifiedWorkload]) -> Vec<RuleResult> {
    let blocks = |rule: &&Arc<Rule>| {
        // The host is only watched.
        rule.behavior.blocks() && rule.group.as_deref() != Some(HOST_GROUP)
    };
    let untried = expected.iter().filter(blocks).map(|rule| (rule, ProofResult::NoWorkload));
    let tried = workloads.iter().flat_map(|workload| {
        workload.rules.iter().map(|verified| (&verified.rule, verified.counted(workload.mode)))
    });
    let mut results: BTreeMap<RuleId, RuleResult> = BTreeMap::new();
    for (rule, result) in untried.chain(tried) {
        let entry = results.entry(rule.id()).or_insert_with(|| RuleResult {
            number: rule.number.get(),
            group: rule.group.clone().unwrap_or_default(),
            filter: rule.filter.to_string(),
            result,
        });
        entry.result = entry.result.max(result);
    }
    results.into_values().collect()
}

/// Why this is no pass. A rule that proves nothing is no failure beside one that is proved: a pack
/// names files that an image lacks, and a group may have its containers on other nodes.
fn fault(workloads: &[VerifiedWorkload], rules: &[RuleResult]) -> Option<&'static str> {
    let has = |result| rules.iter().any(|rule| rule.result == result);
    Some(match () {
        () if has(ProofResult::Failed) => "a rule is not in force",
        () if workloads.iter().any(|it| !it.ok) => "a container is not guarded",
        () if workloads.iter().any(|it| it.proved) => return None,
        () if workloads.is_empty() => "nothing was proved, because no container is running",
        () if has(ProofResult::NoFile) => {
            "nothing was proved, because no blocking rule covers a file"
        }
        () if has(ProofResult::Inactive) => {
            "nothing was proved, because block_drift does nothing in discover"
        }
        () => "nothing was proved, because no blocking rule selects a container that was checked",
    })
}

/// `expected` are the rules that are reported even if no workload has them.
async fn verify_each(
    sensor: &Arc<Sensor>,
    guards: Vec<Arc<Guard>>,
    expected: &[Arc<Rule>],
    unidentified: Vec<Unidentified>,
) -> Verification {
    let pending: Vec<_> =
        guards.into_iter().map(|guard| verify(Arc::clone(sensor), guard.workload.cgroup)).collect();
    let verified: Vec<_> = stream::iter(pending).buffered(AT_ONCE).collect().await;
    let workloads: Vec<_> = verified.into_iter().flatten().collect();
    let rules = results_by_rule(expected, &workloads);
    let reason = fault(&workloads, &rules);
    Verification {
        ok: reason.is_none(),
        reason,
        rules,
        workloads,
        unidentified,
        cgroup_prefix: sensor.openers.tracker.cgroups.narrowed_to(),
    }
}

/// Prove, with a real open under each blocking rule, that the rules of every container are in force
#[utoipa::path(get, path = "/v1/verify", responses((status = OK, body = Verification)))]
pub async fn all(State(sensor): Shared) -> Reply<Verification> {
    // A container is not listed while its engine is being asked about it.
    let _ = timeout(REQUEST_TIMEOUT, sensor.containers.settled()).await;
    if !sensor.containers.has_reannounced() {
        return Err(Code::Busy.with(
            "the sensor has yet to find the containers that hooks announced before it started",
        ));
    }
    let rules = Vec::from_iter(sensor.control.rulebook().policy.rules().cloned());
    let unidentified = sensor.containers.unidentified();
    Ok(Json(verify_each(&sensor, sensor.container_guards(), &rules, unidentified).await))
}

/// The same for one container
#[utoipa::path(get, path = "/v1/workload/{id}/verify", responses((status = OK, body = Verification)))]
pub async fn one(State(sensor): Shared, Segment(id): Segment) -> Reply<Verification> {
    let verification = verify_each(&sensor, vec![sensor.container(&id)?], &[], Vec::new()).await;
    if verification.workloads.is_empty() {
        return Err(Code::NotFound.with(format!("the container {id} has ended")));
    }
    Ok(Json(verification))
}
