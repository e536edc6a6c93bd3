//! The running containers.

use std::collections::BTreeMap;

use axum::{Extension, Json, extract::State};
use sensor_engines::Description;
use sensor_policy::Mode;
use sensor_secrets::mask;
use sensor_text::{keyword::Keyword as _, text};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::{ToSchema, openapi::Object};

use super::{
    Reply, Sensor, Shared, answer_of,
    error::Code,
    extract::Segment,
    listing::{Listing, Paging},
    profiles::FileProfile,
    rules::RuleView,
    tokens::Role,
};
use crate::{
    enforcement::guard::{Guard, State as GuardState},
    reporting::{metrics, schema},
};

fn guards() -> Object {
    schema::one_of(metrics::STATES)
}

fn states() -> Object {
    schema::one_of(schema::words_of::<Mode>().chain(["unmanaged"]))
}

/// NeuVector's spellings.
pub fn profile_modes() -> Object {
    schema::one_of(Mode::WORDS.iter().map(|(_, mode)| mode.title()))
}

fn runtimes() -> Object {
    schema::one_of(["docker", "podman", "containerd", "cri", Description::BY_HOOK])
}

#[derive(Serialize, ToSchema)]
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
    /// The mode in lower case, or `unmanaged` if it is unguarded.
    #[schema(schema_with = states)]
    state: &'static str,
    #[schema(schema_with = profile_modes)]
    profile_mode: &'static str,
    #[schema(schema_with = guards)]
    guard: &'static str,
    /// Why it is `partial` or `unguarded`.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[schema(schema_with = runtimes)]
    runtime: &'static str,
    running: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    started_at: Option<String>,
    /// Left out of the brief form. A read-only token gets `***` for a value that may be a secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    labels: Option<BTreeMap<String, String>>,
}

impl Workload {
    pub fn of(sensor: &Sensor, guard: &Guard) -> Self {
        let workload = &guard.workload;
        let plan = guard.plan();
        let subject = workload.subject.clone();
        let (state, reason) = guard.state_and_reason();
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
            groups: guard.groups(),
            // NeuVector's clients show this and not `guard`.
            state: if state == GuardState::Unguarded { "unmanaged" } else { plan.mode.word() },
            profile_mode: plan.mode.title(),
            guard: state.word(),
            reason,
            runtime: workload.engine,
            running: true,
            started_at: if workload.started > 0 {
                started.map(|at| format!("{at:.0}"))
            } else {
                None
            },
            labels: None,
        }
    }

    /// The mask comes before the filters of a list, which could otherwise test a value.
    fn with_labels(sensor: &Sensor, guard: &Guard, role: Role) -> Self {
        let shown = |(key, value): (&String, &String)| {
            let value = if role == Role::Admin { value } else { mask::label(key, value) };
            (key.clone(), value.to_owned())
        };
        let labels = guard.workload.subject.labels.iter().map(shown).collect();
        Self { labels: Some(labels), ..Self::of(sensor, guard) }
    }

    fn brief(self) -> Self {
        Self { labels: None, ..self }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Workloads {
    workloads: Vec<Workload>,
}

#[derive(Serialize, ToSchema)]
pub struct OneWorkload {
    workload: Workload,
}

/// The running containers
#[utoipa::path(get, path = "/v1/workload", params(Paging), responses((status = OK, body = Workloads)))]
pub async fn list(
    State(sensor): Shared,
    Extension(role): Extension<Role>,
    listing: Listing,
) -> Reply<Workloads> {
    let workloads = listing.select(
        sensor.container_guards().iter().map(|guard| Workload::with_labels(&sensor, guard, role)),
    )?;
    let workloads =
        workloads.into_iter().map(|it| if listing.has("brief") { it.brief() } else { it });
    Ok(Json(Workloads { workloads: workloads.collect() }))
}

/// One container, by its id, the start of its id, or its name
#[utoipa::path(get, path = "/v1/workload/{id}", responses((status = OK, body = OneWorkload)))]
pub async fn one(
    State(sensor): Shared,
    Extension(role): Extension<Role>,
    Segment(id): Segment,
) -> Reply<OneWorkload> {
    Ok(Json(OneWorkload {
        workload: Workload::with_labels(&sensor, &*sensor.container(&id)?, role),
    }))
}

/// Version 2 has the same fields under three keys.
#[derive(Serialize, ToSchema)]
pub struct Nested {
    #[schema(value_type = Object)]
    brief: Value,
    #[schema(value_type = Object)]
    security: Value,
    #[schema(value_type = Object)]
    rt_attributes: Value,
    enforcer_id: String,
    running: bool,
    started_at: Option<String>,
}

impl From<Workload> for Nested {
    fn from(workload: Workload) -> Self {
        let mut brief = json!(workload);
        let mut take = |keys: &[&str]| {
            keys.iter()
                .filter_map(|key| brief.as_object_mut()?.remove_entry(*key))
                .collect::<Value>()
        };
        let security = take(&["profile_mode", "guard", "reason", "groups"]);
        let rt_attributes = take(&["pod_name", "labels", "runtime"]);
        take(&["running", "started_at"]);
        let Workload { host_id, running, started_at, .. } = workload;
        Self { brief, security, rt_attributes, enforcer_id: host_id, running, started_at }
    }
}

#[derive(Serialize, ToSchema)]
pub struct NestedWorkloads {
    workloads: Vec<Nested>,
}

#[derive(Serialize, ToSchema)]
pub struct OneNested {
    workload: Nested,
}

/// The running containers, in nested form
#[utoipa::path(get, path = "/v2/workload", params(Paging), responses((status = OK, body = NestedWorkloads)))]
pub async fn list_nested(
    sensor: Shared,
    role: Extension<Role>,
    listing: Listing,
) -> Reply<NestedWorkloads> {
    let Json(Workloads { workloads }) = list(sensor, role, listing).await?;
    Ok(Json(NestedWorkloads { workloads: workloads.into_iter().map(Nested::from).collect() }))
}

/// One container, in nested form
#[utoipa::path(get, path = "/v2/workload/{id}", responses((status = OK, body = OneNested)))]
pub async fn one_nested(sensor: Shared, role: Extension<Role>, id: Segment) -> Reply<OneNested> {
    Ok(Json(OneNested { workload: one(sensor, role, id).await?.0.workload.into() }))
}

#[derive(Serialize, ToSchema)]
pub struct WorkloadProfile {
    profile: FileProfile,
    /// The same rules, where NeuVector has them.
    filters: Vec<RuleView>,
}

/// The rules of all the groups of a container, the deciding one first
#[utoipa::path(get, path = "/v1/workload/{id}/file_profile", responses((status = OK, body = WorkloadProfile)))]
pub async fn file_profile(State(sensor): Shared, Segment(id): Segment) -> Reply<WorkloadProfile> {
    let rulebook = sensor.control.rulebook();
    let plan = sensor.container(&id)?.plan();
    let rules = plan.all_rulings().flat_map(|ruling| ruling.rules());
    let filters: Vec<_> =
        rules.map(|rule| RuleView::of(&rulebook, rule, Some(&plan.own_group))).collect();
    let profile = FileProfile { group: plan.own_group.clone(), filters: filters.clone() };
    Ok(Json(WorkloadProfile { profile, filters }))
}

#[derive(Serialize, ToSchema)]
pub struct MarkedFile {
    path: String,
    is_dir: bool,
    /// Its opens, or those of its files, wait for a decision.
    protect: bool,
}

#[derive(Serialize, ToSchema)]
pub struct MarkedFiles {
    files: Vec<MarkedFile>,
}

/// The files and directories that are marked in a container, or on the host
#[utoipa::path(get, path = "/v1/file_monitor_file", params(Paging, ("f_workload" = Option<String>, Query, description = "A container"), ("f_enforcer" = Option<String>, Query, description = "`self`, for the host")), responses((status = OK, body = MarkedFiles)))]
pub async fn marked_files(State(sensor): Shared, mut listing: Listing) -> Reply<MarkedFiles> {
    let host = || sensor.containers.guards().into_iter().find(|guard| guard.workload.is_host());
    let guard = match (listing.take_filter("workload"), listing.take_filter("enforcer")) {
        (Some(id), _) => sensor.container(&id)?,
        (None, Some(id)) => match host() {
            Some(host) if sensor.is_called(&id) => host,
            _ => {
                return Err(
                    Code::NotFound.with(format!("this sensor does not watch the host {id}"))
                );
            }
        },
        (None, None) => {
            return Err(Code::BadRequest.with("give f_workload, or f_enforcer=self for the host"));
        }
    };
    let mut marked = answer_of(&guard, Guard::marked).await?;
    marked.sort_by(|a, b| a.path.cmp(&b.path));
    let files = marked.into_iter().map(|it| MarkedFile {
        path: text::path(&it.path),
        is_dir: it.directory,
        protect: it.gated,
    });
    Ok(Json(MarkedFiles { files: listing.select(files)? }))
}
