//! Proof that the rules are in force on this node.

use std::{sync::Arc, time::Duration};

use axum::{Json, extract::State};
use futures_util::{StreamExt as _, stream};
use sensor_kernel::cgroupfs::CgroupId;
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
    /// False if a workload is not armed, or a proof has failed.
    ok: bool,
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
    ok: bool,
    /// Why it is not armed, is armed in part, or could not be asked.
    reason: Option<String>,
    /// Its blocking rules.
    rules: Vec<VerifiedRule>,
}

#[serde_with::skip_serializing_none]
#[derive(Serialize, ToSchema)]
pub struct VerifiedRule {
    number: u32,
    filter: String,
    behavior: &'static str,
    /// `proved`, `failed`, `no_file` if it covers none, `partial` if it is only partly in force, or `marked`
    /// for `block_drift`, under which nothing is tried.
    result: &'static str,
    /// The file that was opened.
    file_path: Option<String>,
    reason: Option<String>,
}

impl From<Proof> for VerifiedRule {
    fn from(Proof { rule, path, outcome }: Proof) -> Self {
        let (result, reason) = match outcome {
            ProofOutcome::Proved => ("proved", None),
            ProofOutcome::Marked(checked) => ("marked", Some(checked)),
            ProofOutcome::Partial(reason) => ("partial", Some(reason)),
            ProofOutcome::NoFile => ("no_file", rule.filter.why_never_guarded()),
            ProofOutcome::Failed(reason) => ("failed", Some(reason)),
        };
        Self {
            number: rule.number.get(),
            filter: rule.filter.to_string(),
            behavior: rule.behavior.word(),
            result,
            file_path: path.as_deref().map(text::path),
            reason,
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
    Some(VerifiedWorkload {
        id: guard.workload.id.clone(),
        name: guard.workload.subject.name.clone(),
        mode: guard.plan().mode.word(),
        guard: state.word(),
        ok,
        reason,
        rules: proofs.into_iter().flatten().map(VerifiedRule::from).collect(),
    })
}

async fn verify_each(
    sensor: &Arc<Sensor>,
    guards: Vec<Arc<Guard>>,
    unidentified: Vec<Unidentified>,
) -> Verification {
    let pending: Vec<_> =
        guards.into_iter().map(|guard| verify(Arc::clone(sensor), guard.workload.cgroup)).collect();
    let verified: Vec<_> = stream::iter(pending).buffered(AT_ONCE).collect().await;
    let workloads: Vec<_> = verified.into_iter().flatten().collect();
    Verification {
        ok: workloads.iter().all(|workload| workload.ok),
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
    Ok(Json(
        verify_each(&sensor, sensor.container_guards(), sensor.containers.unidentified()).await,
    ))
}

/// The same for one container
#[utoipa::path(get, path = "/v1/workload/{id}/verify", responses((status = OK, body = Verification)))]
pub async fn one(State(sensor): Shared, Segment(id): Segment) -> Reply<Verification> {
    let verification = verify_each(&sensor, vec![sensor.container(&id)?], Vec::new()).await;
    if verification.workloads.is_empty() {
        return Err(Code::NotFound.with(format!("the container {id} has ended")));
    }
    Ok(Json(verification))
}
