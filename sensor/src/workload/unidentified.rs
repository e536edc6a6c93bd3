//! Containers that no known engine claims, and what their operator can do about each.

use std::time::Duration;

use sensor_engines::{Answer, Claim, Engines, Status};
use sensor_kernel::{
    cgroupfs::{Cgroup, Hierarchy},
    procfs::Proc,
};
use serde::Serialize;

use super::{FirstProcess, Presence, unclaimed_members};

/// How long the engines have to claim a container before it is listed.
pub const TIME_TO_CLAIM: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Unidentified {
    /// The id in its cgroup's name.
    pub id: String,
    pub cgroup: String,
    /// Why it is not guarded, and what would fix that.
    pub reason: String,
}

/// Why a container is unidentified.
#[derive(Clone, PartialEq, Eq)]
pub enum Doubt {
    Unclaimed,
    /// Its cgroup lies under that of the container with this id.
    Inside(String),
    /// An older cgroup has its id.
    Twin,
}

impl Unidentified {
    pub fn new(cgroup: &str, claim: &Claim, doubt: &Doubt, engines: &[Status]) -> Self {
        let reason = match doubt {
            Doubt::Unclaimed => why_unclaimed(claim, engines),
            Doubt::Inside(outer) => format!(
                "it runs inside the container {outer:.12}, whose rules cover only that container's \
                 own files; run a sensor in there, and give it the inner engine with --runtime-socket"
            ),
            Doubt::Twin => "another running container's cgroup has the same id".to_owned(),
        };
        Self { id: claim.id.clone(), cgroup: cgroup.to_owned(), reason }
    }

    /// Looks over the node once, as `fanward doctor` does.
    pub async fn find_all(cgroups: &Hierarchy, engines: &Engines) -> Vec<Self> {
        let mut claimants = Vec::new();
        cgroups.search(&mut |cgroup| {
            claimants.extend(Claim::of(&cgroup.path).map(|claim| (cgroup.clone(), claim)));
            true
        });
        let mut claimed: Vec<(Cgroup, Claim)> = Vec::new();
        let mut found = Vec::new();
        for (cgroup, claim) in claimants {
            let members = unclaimed_members(cgroups, &cgroup);
            let is_old = |pid: &u32| Proc(*pid).stat().is_some_and(|it| it.age() >= TIME_TO_CLAIM);
            let runs = match FirstProcess::among(&members).0 {
                Presence::Empty => false,
                Presence::NoOwnRoot => claim.has_id() && members.iter().any(is_old),
                Presence::Waiting => members.iter().any(is_old),
                Presence::Started | Presence::OutOfReach(_) => true,
            };
            let doubt = match claimed.iter().find(|(outer, _)| cgroup.is_under(outer)) {
                Some((_, outer)) => Doubt::Inside(outer.id.clone()),
                None => match engines.describe(&claim).await {
                    Ok(Answer::Workload(_) | Answer::NotAWorkload) => {
                        claimed.push((cgroup, claim));
                        continue;
                    }
                    _ => Doubt::Unclaimed,
                },
            };
            if runs {
                found.push(Self::new(&cgroup.path, &claim, &doubt, &engines.statuses()));
            }
        }
        found
    }
}

fn why_unclaimed(claim: &Claim, engines: &[Status]) -> String {
    let silent = engines.iter().filter(|engine| engine.error.is_some());
    let silent: Vec<_> = silent.map(|engine| engine.socket.display().to_string()).collect();
    let mut reason = "no known engine claims it".to_owned();
    if !silent.is_empty() {
        reason += &format!(", and none answers at {}", silent.join(" or "));
    }
    reason += &match (claim.podman, claim.user) {
        (true, None) => "; run `systemctl enable --now podman.socket`, or".to_owned(),
        (true, Some(user)) => {
            format!("; as user {user} run `systemctl --user enable --now podman.socket`, or")
        }
        (false, _) => ";".to_owned(),
    };
    reason + " name its engine's socket with --runtime-socket, beside those of the other engines"
}
