//! The running containers.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, extract::State};
use serde::Serialize;

use super::{
    Reply, Sensor, Shared,
    error::{ApiError, Code, Segment},
};
use crate::{policy::Keyword as _, watch::Guard};

/// Fewer digits of an id than this are more likely meant as a name.
const SHORTEST_PREFIX: usize = 6;

#[derive(Serialize)]
pub struct Workload {
    id: String,
    name: String,
    display_name: String,
    pod_name: String,
    host_name: String,
    host_id: String,
    image: String,
    image_id: String,
    domain: String,
    service: String,
    service_group: String,
    groups: Vec<String>,
    /// The mode, in lower case.
    state: &'static str,
    profile_mode: &'static str,
    /// `arming`, `armed`, `partial` or `unguarded`.
    guard: &'static str,
    runtime: &'static str,
    running: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    started_at: Option<String>,
    labels: BTreeMap<String, String>,
}

impl Workload {
    pub fn of(sensor: &Sensor, guard: &Guard) -> Self {
        let (workload, plan) = (&guard.workload, guard.plan());
        let subject = workload.subject.clone();
        let started = jiff::Timestamp::from_nanosecond(workload.started.into()).ok();
        Self {
            id: workload.id.clone(),
            display_name: workload.pod.clone().unwrap_or_else(|| subject.name.clone()),
            pod_name: workload.pod.clone().unwrap_or_default(),
            name: subject.name,
            host_name: sensor.node.name.clone(),
            host_id: sensor.node.id.clone(),
            image: subject.image,
            image_id: workload.image_id.clone(),
            domain: subject.namespace,
            service: subject.service,
            service_group: plan.own_group.clone(),
            groups: plan.groups.clone(),
            state: plan.mode.word(),
            profile_mode: plan.mode.title(),
            guard: guard.state().word(),
            runtime: workload.engine,
            running: true,
            started_at: started.filter(|_| workload.started > 0).map(|at| format!("{at:.0}")),
            labels: subject.labels,
        }
    }
}

impl Sensor {
    /// The guards of the containers, by name.
    pub(super) fn containers(&self) -> Vec<Arc<Guard>> {
        let mut guards = self.watch.guards();
        guards.retain(|guard| !guard.workload.is_host());
        guards.sort_by_key(|guard| (guard.workload.subject.name.clone(), guard.workload.cgroup));
        guards
    }

    /// A container by its id, the start of its id, or its name.
    pub(super) fn container(&self, wanted: &str) -> Result<Arc<Guard>, ApiError> {
        let mut guards = self.containers();
        guards.retain(|guard| {
            let id = &guard.workload.id;
            id == wanted
                || guard.workload.subject.name == wanted
                || (wanted.len() >= SHORTEST_PREFIX && id.starts_with(wanted))
        });
        // A container that has just restarted is here twice for a moment.
        guards.reverse();
        guards.dedup_by_key(|guard| guard.workload.id.clone());
        match &guards[..] {
            [one] => Ok(Arc::clone(one)),
            [] => Err(Code::NotFound.with(format!("no running container is called {wanted}"))),
            _ => Err(Code::BadRequest.with(format!(
                "{} containers are called {wanted}; use the whole id",
                guards.len()
            ))),
        }
    }
}

#[derive(Serialize)]
pub struct Workloads {
    workloads: Vec<Workload>,
}

#[derive(Serialize)]
pub struct OneWorkload {
    workload: Workload,
}

pub async fn list(State(sensor): Shared) -> Json<Workloads> {
    Json(Workloads {
        workloads: sensor.containers().iter().map(|guard| Workload::of(&sensor, guard)).collect(),
    })
}

pub async fn one(State(sensor): Shared, Segment(id): Segment) -> Reply<OneWorkload> {
    Ok(Json(OneWorkload { workload: Workload::of(&sensor, &*sensor.container(&id)?) }))
}
