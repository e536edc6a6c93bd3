//! Services, and their modes. A service is its group's name without `nv.`.

use std::collections::BTreeSet;

use axum::{Json, extract::State};
use sensor_policy::{Group, HOST_GROUP, Mode, Rulebook, SERVICE_PREFIX};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Reply, Sensor, Shared,
    editing::put,
    error::{ApiError, Code},
    extract::{Body, Config, Segment},
    groups::{GroupView, mode},
    listing::{Listing, Paging},
    workloads::Workload,
};

#[derive(Serialize, ToSchema)]
pub struct Service {
    name: String,
    comment: String,
    domain: String,
    #[schema(schema_with = super::workloads::profile_modes)]
    profile_mode: &'static str,
    members: Vec<Workload>,
}

impl Service {
    fn of(group: GroupView) -> Self {
        Self {
            name: group.name.strip_prefix(SERVICE_PREFIX).unwrap_or(&group.name).to_owned(),
            comment: group.comment,
            domain: group.domain,
            profile_mode: group.profile_mode.unwrap_or_default(),
            members: group.members.unwrap_or_default(),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Services {
    services: Vec<Service>,
}

#[derive(Serialize, ToSchema)]
pub struct OneService {
    service: Service,
}

fn group_of(service: &str) -> String {
    if service == HOST_GROUP { service.to_owned() } else { format!("{SERVICE_PREFIX}{service}") }
}

/// NeuVector denies nothing in a system namespace, whatever a service's mode is. A service that is in
/// Protect there already stays so.
fn with_mode(before: Group, mode: Option<Mode>, rulebook: &Rulebook) -> Group {
    let protects_system =
        |group: &Group| rulebook.policy.system_namespaces.iter().any(|it| group.protects(it));
    let has_protected = protects_system(&before);
    let group = Group { mode, spares_system_namespaces: false, ..before };
    Group { spares_system_namespaces: protects_system(&group) && !has_protected, ..group }
}

/// Every service
#[utoipa::path(get, path = "/v1/service", params(Paging), responses((status = OK, body = Services)))]
pub async fn list(State(sensor): Shared, listing: Listing) -> Reply<Services> {
    let rulebook = sensor.control.rulebook();
    let running = sensor.container_guards();
    let groups =
        sensor.groups(&rulebook).into_iter().filter(|group| group.name.starts_with(SERVICE_PREFIX));
    let services =
        groups.map(|group| Service::of(GroupView::of(&sensor, &rulebook, group, &running)));
    Ok(Json(Services { services: listing.select(services)? }))
}

/// One service
#[utoipa::path(get, path = "/v1/service/{name}", responses((status = OK, body = OneService)))]
pub async fn one(State(sensor): Shared, Segment(name): Segment) -> Reply<OneService> {
    let rulebook = sensor.control.rulebook();
    let group = sensor.group(&rulebook, &group_of(&name))?;
    Ok(Json(OneService {
        service: Service::of(GroupView::of(&sensor, &rulebook, group, &sensor.container_guards())),
    }))
}

/// The service that is called `config`, whose path is also the next route's
#[utoipa::path(get, path = "/v1/service/config", responses((status = OK, body = OneService)))]
pub async fn called_config(sensor: Shared) -> Reply<OneService> {
    one(sensor, Segment("config".to_owned())).await
}

#[derive(Deserialize, ToSchema)]
pub struct ServiceConfig {
    name: String,
    /// Its Kubernetes namespace.
    domain: Option<String>,
    comment: Option<String>,
    profile_mode: Option<String>,
}

/// Make a service before its first container runs
#[utoipa::path(post, path = "/v1/service", request_body = Config<ServiceConfig>, responses((status = OK)))]
pub async fn create(
    State(sensor): Shared,
    Body(Config { config }): Body<Config<ServiceConfig>>,
) -> Result<(), ApiError> {
    let name = match config.domain.filter(|domain| !domain.is_empty() && !config.name.is_empty()) {
        Some(domain) => format!("{SERVICE_PREFIX}{}.{domain}", config.name),
        None => format!("{SERVICE_PREFIX}{}", config.name),
    };
    let mode = mode(config.profile_mode.as_ref())?;
    let comment = config.comment.unwrap_or_default();
    let draft = move |sensor: &Sensor, rulebook: &Rulebook| {
        let group = Group { comment: comment.clone(), ..sensor.new_group(rulebook, &name)? };
        Ok(vec![put(&with_mode(group, mode, rulebook))?])
    };
    sensor.edit(draft).await
}

#[derive(Deserialize, ToSchema)]
pub struct ServicesConfig {
    /// Without `nv.`.
    #[schema(value_type = Vec<String>)]
    services: BTreeSet<String>,
    /// `policy_mode` is NeuVector's mode for the network, and changes nothing here.
    profile_mode: Option<String>,
}

type Modes = Body<Config<ServicesConfig>>;

/// Set the mode of services
///
/// Services that are unknown or come from a file are skipped, and it is an error only if all are.
#[utoipa::path(patch, path = "/v1/service/config", request_body = Config<ServicesConfig>, responses((status = OK)))]
pub async fn configure(
    State(sensor): Shared,
    Body(Config { config }): Modes,
) -> Result<(), ApiError> {
    let mode = mode(config.profile_mode.as_ref())?;
    let draft = move |sensor: &Sensor, rulebook: &Rulebook| {
        let mut refusal = Code::NotFound.with("no service is named");
        let mut groups = Vec::new();
        for service in &config.services {
            match sensor.group_to_edit(rulebook, &group_of(service)) {
                Ok(group) => groups.push(group),
                Err(error) if !refusal.is(Code::NotAllowed) => refusal = error,
                Err(_) => {}
            }
        }
        if groups.is_empty() {
            return Err(refusal);
        }
        groups
            .into_iter()
            .filter(|group| mode.is_some() && group.name != HOST_GROUP)
            .map(|group| put(&with_mode(group, mode, rulebook)))
            .collect()
    };
    sensor.edit(draft).await
}

/// The same as /v1/service/config
#[utoipa::path(patch, path = "/v1/service/config/profile", request_body = Config<ServicesConfig>, responses((status = OK)))]
pub async fn configure_profile(sensor: Shared, body: Modes) -> Result<(), ApiError> {
    configure(sensor, body).await
}

/// Checks that a service exists, and changes nothing: there is no network policy here
#[utoipa::path(patch, path = "/v1/service/config/network", request_body = Config<ServicesConfig>, responses((status = OK)))]
pub async fn configure_network(
    sensor: Shared,
    Body(Config { config }): Modes,
) -> Result<(), ApiError> {
    configure(sensor, Body(Config { config: ServicesConfig { profile_mode: None, ..config } }))
        .await
}
