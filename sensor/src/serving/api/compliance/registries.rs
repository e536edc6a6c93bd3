//! NeuVector's routes for the registries that are scanned.

use std::sync::Arc;

use axum::{Json, extract::State};
use sensor_compliance::Outcome;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::serving::{
    api::{
        Reply, Sensor, Shared,
        error::{ApiError, Code, invalid, unreadable},
        extract::{Body, Config, Segment},
        listing::{Listing, Paging},
        off_thread,
    },
    compliance::{LastScan, RegistrySettings, Schedule},
};

const MAX_REGISTRIES: usize = 100;
/// NeuVector's types whose registries speak the plain API, with a user and a password.
const TYPES: [&str; 7] = [
    "Docker Registry",
    "Azure Container Registry",
    "Gitlab",
    "Harbor Registry",
    "JFrog Artifactory",
    "Red Hat Public Registry",
    "Sonatype Nexus",
];

fn not_found(name: &str) -> ApiError {
    Code::NotFound.with(format!("this node has no registry {name}"))
}

pub(super) fn settings_of(sensor: &Sensor, name: &str) -> Result<RegistrySettings, ApiError> {
    let stored = sensor.compliance.registries.stored.settings(name);
    stored.map_err(unreadable)?.ok_or_else(|| not_found(name))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum ScanStatus {
    Idle,
    Scanning,
}

#[derive(Serialize, ToSchema)]
struct RegistrySummary {
    name: String,
    registry_type: String,
    registry: String,
    filters: Vec<String>,
    platform: String,
    username: String,
    schedule: Schedule,
    status: ScanStatus,
    started_at: String,
    error_message: String,
    scanned: usize,
    failed: usize,
    scanning: usize,
    scheduled: usize,
}

fn summary(sensor: &Sensor, name: &str) -> Result<RegistrySummary, ApiError> {
    let RegistrySettings { registry_type, registry, filters, platform, username, schedule, .. } =
        settings_of(sensor, name)?;
    let registries = &sensor.compliance.registries;
    // In this order, as a scan is stored before it counts as ended.
    let running = registries.running(name);
    let last = registries.stored.last_scan(name).map_err(unreadable)?;
    let started = last.as_ref().and_then(|it| jiff::Timestamp::from_second(it.started).ok());
    let LastScan { error, entries, .. } = last.unwrap_or_default();
    let count = |is: fn(&Outcome) -> bool| entries.iter().filter(|it| is(&it.outcome)).count();
    let left = running.map_or(0, |it| it.left);
    Ok(RegistrySummary {
        name: name.to_owned(),
        registry_type,
        registry,
        filters,
        platform,
        username,
        schedule,
        status: if running.is_some() { ScanStatus::Scanning } else { ScanStatus::Idle },
        started_at: started.map(|it| it.to_string()).unwrap_or_default(),
        error_message: error.unwrap_or_default(),
        scanned: running.map_or_else(|| count(|it| *it == Outcome::Checked), |it| it.scanned),
        failed: running
            .map_or_else(|| count(|it| matches!(it, Outcome::Failed(_))), |it| it.failed),
        scanning: left.min(1),
        scheduled: left.saturating_sub(1),
    })
}

/// The registries that this node scans
#[utoipa::path(get, path = "/v1/scan/registry", params(Paging), responses((status = OK, body = Object)))]
pub async fn list(State(sensor): Shared, listing: Listing) -> Reply<Value> {
    off_thread(move || {
        let names = sensor.compliance.registries.stored.names().map_err(unreadable)?;
        let all = names.iter().map(|name| summary(&sensor, name)).collect::<Result<Vec<_>, _>>()?;
        Ok(Json(json!({"summarys": listing.select(all)?})))
    })
    .await
}

/// A registry, and how its scan stands
#[utoipa::path(get, path = "/v1/scan/registry/{name}", responses((status = OK, body = Object)))]
pub async fn one(State(sensor): Shared, Segment(name): Segment) -> Reply<Value> {
    off_thread(move || Ok(Json(json!({"summary": summary(&sensor, &name)?})))).await
}

/// What is given replaces what was there.
#[derive(Deserialize, ToSchema)]
pub struct RegistryConfig {
    name: Option<String>,
    registry_type: Option<String>,
    registry: Option<String>,
    filters: Option<Vec<String>>,
    platform: Option<String>,
    username: Option<String>,
    password: Option<String>,
    schedule: Option<Schedule>,
    auth_with_token: Option<bool>,
}

impl RegistryConfig {
    fn over(self, old: RegistrySettings) -> Result<RegistrySettings, ApiError> {
        let old_host = old.host().to_owned();
        let mut new = RegistrySettings {
            registry_type: self
                .registry_type
                .filter(|it| !it.is_empty())
                .unwrap_or(old.registry_type),
            registry: self.registry.unwrap_or(old.registry),
            filters: self.filters.unwrap_or(old.filters),
            platform: self.platform.unwrap_or(old.platform),
            username: self.username.unwrap_or(old.username),
            password: String::new(),
            schedule: self.schedule.unwrap_or(old.schedule),
        };
        // A password goes to no other host than the one that it was given for.
        let kept = (new.host() == old_host).then_some(old.password);
        new.password = self.password.or(kept).unwrap_or_default();
        if !TYPES.contains(&&*new.registry_type) || self.auth_with_token == Some(true) {
            let types = TYPES.join(", ");
            let cause =
                format!("fanward logs in with a username and a password, to these types: {types}");
            return Err(invalid(cause));
        }
        new.check().map_err(|error| invalid(format!("{error:#}")))?;
        Ok(new)
    }
}

async fn store(
    sensor: Arc<Sensor>,
    name: String,
    change: impl FnOnce(&str, Option<RegistrySettings>) -> Result<Option<RegistrySettings>, ApiError>
    + Send
    + 'static,
) -> Result<(), ApiError> {
    off_thread(move || {
        let changed = sensor.compliance.registries.change(&name, |old| change(&name, old));
        changed.map_err(|error| Code::WriteFailed.with(format!("{error:#}")))?
    })
    .await
}

/// Add a registry
#[utoipa::path(post, path = "/v1/scan/registry", request_body = Config<RegistryConfig>, responses((status = OK)))]
pub async fn create(
    State(sensor): Shared,
    Body(Config { config }): Body<Config<RegistryConfig>>,
) -> Result<(), ApiError> {
    let name = config.name.clone().unwrap_or_default();
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if !name.starts_with(|c: char| c.is_ascii_alphanumeric())
        || name.len() > 64
        || !name.chars().all(is_allowed)
    {
        return Err(Code::BadName.with("a registry's name is up to 64 letters, digits and `._-`"));
    }
    let stored = sensor.compliance.registries.stored.clone();
    store(sensor, name, move |name, old| {
        if old.is_some() {
            return Err(Code::Duplicate.with(format!("there is a registry {name} already")));
        } else if stored.names().map_err(unreadable)?.len() >= MAX_REGISTRIES {
            return Err(
                Code::NotAllowed.with(format!("a node scans at most {MAX_REGISTRIES} registries"))
            );
        }
        let registry_type = TYPES[0].to_owned();
        config.over(RegistrySettings { registry_type, ..Default::default() }).map(Some)
    })
    .await
}

/// Change a registry
#[utoipa::path(patch, path = "/v1/scan/registry/{name}", request_body = Config<RegistryConfig>, responses((status = OK)))]
pub async fn change(
    State(sensor): Shared,
    Segment(name): Segment,
    Body(Config { config }): Body<Config<RegistryConfig>>,
) -> Result<(), ApiError> {
    if let Some(other) = config.name.as_ref().filter(|it| **it != name) {
        return Err(invalid(format!("the path names {name}, and the body {other}")));
    }
    store(sensor, name, |name, old| config.over(old.ok_or_else(|| not_found(name))?).map(Some))
        .await
}

/// Remove a registry, with its results
#[utoipa::path(delete, path = "/v1/scan/registry/{name}", responses((status = OK)))]
pub async fn delete(State(sensor): Shared, Segment(name): Segment) -> Result<(), ApiError> {
    store(sensor, name, |name, old| old.map(|_| None).ok_or_else(|| not_found(name))).await
}

/// Start a scan
#[utoipa::path(post, path = "/v1/scan/registry/{name}/scan", responses((status = OK)))]
pub async fn start(State(sensor): Shared, Segment(name): Segment) -> Result<(), ApiError> {
    off_thread(move || {
        settings_of(&sensor, &name).map(|_| sensor.compliance.registries.request(&name))
    })
    .await
}

/// Stop a scan
#[utoipa::path(delete, path = "/v1/scan/registry/{name}/scan", responses((status = OK)))]
pub async fn stop(State(sensor): Shared, Segment(name): Segment) -> Result<(), ApiError> {
    off_thread(move || {
        settings_of(&sensor, &name).map(|_| sensor.compliance.registries.stop(&name))
    })
    .await
}
