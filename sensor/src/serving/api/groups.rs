//! Groups: those of the policy, and the automatic ones.

use std::sync::Arc;

use axum::{Json, extract::State};
use sensor_policy::{
    ALL_CONTAINERS, Criterion, Group, HOST_GROUP, LabelsMatch, Mode, Operator, Origin, ResourceId,
    Rulebook, SERVICE_PREFIX, Selector,
};
use sensor_store::Edit;
use sensor_text::keyword::Keyword as _;
use serde::{Deserialize, Serialize};
use utoipa::{ToSchema, openapi::Object};

use super::{
    Reply, Sensor, Shared,
    editing::put,
    error::{ApiError, Code, invalid},
    extract::{Body, Config, Segment},
    listing::{Listing, Paging},
    workloads::{Workload, profile_modes},
};
use crate::{enforcement::guard::Guard, reporting::schema};

const MAX_CRITERIA: usize = 64;

/// NeuVector's clients send an empty string for a mode that they leave alone.
pub fn mode(word: Option<&String>) -> Result<Option<Mode>, ApiError> {
    word.filter(|word| !word.is_empty())
        .map(|word| Mode::from_word(word))
        .transpose()
        .map_err(invalid)
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct CriterionView {
    key: String,
    /// `=`, `!=`, `contains`, `prefix`, `regex` or `!regex`.
    op: String,
    #[serde(default)]
    value: String,
}

fn kinds() -> Object {
    schema::one_of(["container", "node"])
}

fn types() -> Object {
    schema::one_of(["learned", "user_created", "ground"])
}

#[serde_with::skip_serializing_none]
#[derive(Serialize, ToSchema)]
pub struct GroupView {
    pub name: String,
    pub comment: String,
    /// It is a service's own group.
    learned: bool,
    reserved: bool,
    /// `container`, or `node` for the host.
    #[schema(schema_with = kinds)]
    kind: &'static str,
    /// `learned`, `user_created`, or `ground` for one from a file or a Kubernetes resource.
    #[schema(schema_with = types)]
    cfg_type: &'static str,
    /// The resource that it comes from, such as `FilePolicy shop/web`.
    resource: Option<String>,
    /// The namespace of a tenant's group, or of a service's running containers.
    pub domain: String,
    /// A service's mode, or the one that another group sets.
    #[schema(schema_with = profile_modes)]
    pub profile_mode: Option<&'static str>,
    cap_change_mode: bool,
    criteria: Vec<CriterionView>,
    /// `all` or `any`: how many of the criteria for different labels must match.
    labels_match: Option<&'static str>,
    /// Its Protect acts as Monitor in a system namespace, though it names that namespace.
    spares_system_namespaces: bool,
    /// It selects by NeuVector's names for containers and services too.
    neuvector_names: bool,
    /// A Kubernetes label selector.
    #[schema(value_type = Option<Object>)]
    selector: Option<Selector>,
    /// Its running containers on this node. `brief` leaves them out.
    pub members: Option<Vec<Workload>>,
}

impl GroupView {
    pub fn of(sensor: &Sensor, rulebook: &Rulebook, group: Group, running: &[Arc<Guard>]) -> Self {
        let members: Vec<_> =
            running.iter().filter(|guard| guard.groups().contains(&group.name)).collect();
        let service = group.name.strip_prefix(SERVICE_PREFIX);
        let host = group.name == HOST_GROUP;
        let domain =
            service.and(members.first()).map_or("", |guard| &guard.workload.subject.namespace);
        let criteria = match service {
            Some(service) if domain.is_empty() => vec![["service", "=", service]],
            Some(service) => vec![["service", "=", service], ["domain", "=", domain]],
            None if group.name == ALL_CONTAINERS => vec![["container", "=", "*"]],
            None => group.criteria.iter().map(Criterion::parts).collect(),
        };
        let criterion = |parts: [&str; 3]| {
            let [key, op, value] = parts.map(str::to_owned);
            CriterionView { key, op, value }
        };
        let mode = if host {
            Some(Mode::Monitor)
        } else {
            group.mode.or(service.map(|_| rulebook.policy.default_mode))
        };
        Self {
            learned: service.is_some(),
            reserved: service.is_none() && Group::is_automatic(&group.name),
            kind: if host { "node" } else { "container" },
            cfg_type: match group.origin {
                Origin::File | Origin::Kubernetes => "ground",
                Origin::Api if service.is_some() => "learned",
                Origin::Api => "user_created",
            },
            resource: match group.origin {
                Origin::Kubernetes => ResourceId::of_group(&group.name).map(|id| id.to_string()),
                Origin::File | Origin::Api => None,
            },
            domain: group.namespace.as_deref().unwrap_or(domain).to_owned(),
            profile_mode: mode.map(Mode::title),
            cap_change_mode: group.origin == Origin::Api && !host,
            criteria: criteria.into_iter().map(criterion).collect(),
            members: Some(members.iter().map(|guard| Workload::of(sensor, guard)).collect()),
            labels_match: group.labels_match.map(LabelsMatch::word),
            spares_system_namespaces: group.spares_system_namespaces,
            neuvector_names: group.neuvector_names,
            selector: group.selector,
            name: group.name,
            comment: group.comment,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Groups {
    groups: Vec<GroupView>,
}

#[derive(Serialize, ToSchema)]
pub struct OneGroup {
    group: GroupView,
}

/// Every group
#[utoipa::path(get, path = "/v1/group", params(Paging), responses((status = OK, body = Groups)))]
pub async fn list(State(sensor): Shared, listing: Listing) -> Reply<Groups> {
    let rulebook = sensor.control.rulebook();
    let running = sensor.container_guards();
    let views = sensor
        .groups(&rulebook)
        .into_iter()
        .map(|group| GroupView::of(&sensor, &rulebook, group, &running));
    let mut groups = listing.select(views)?;
    if listing.has("brief") {
        groups.iter_mut().for_each(|group| group.members = None);
    }
    Ok(Json(Groups { groups }))
}

/// One group
#[utoipa::path(get, path = "/v1/group/{name}", responses((status = OK, body = OneGroup)))]
pub async fn one(State(sensor): Shared, Segment(name): Segment) -> Reply<OneGroup> {
    let rulebook = sensor.control.rulebook();
    let group = sensor.group(&rulebook, &name)?;
    Ok(Json(OneGroup {
        group: GroupView::of(&sensor, &rulebook, group, &sensor.container_guards()),
    }))
}

/// What is given replaces what was there.
#[derive(Deserialize, ToSchema)]
pub struct GroupConfig {
    name: Option<String>,
    comment: Option<String>,
    criteria: Option<Vec<CriterionView>>,
    /// `all` or `any`: how many of the criteria for different labels must match. As in NeuVector, the default is `any`.
    labels_match: Option<String>,
    /// Whether it selects by NeuVector's names for containers and services too.
    neuvector_names: Option<bool>,
    /// `Discover`, `Monitor` or `Protect`, or `N/A` for none of its own.
    profile_mode: Option<String>,
    /// `user_created`, if it is given for a new group.
    cfg_type: Option<String>,
}

impl GroupConfig {
    fn edits(&self, mut group: Group) -> Result<Vec<Edit>, ApiError> {
        if let Some(criteria) = &self.criteria {
            if Group::is_automatic(&group.name) {
                return Err(
                    Code::NotAllowed.with(format!("{} has its members by its name", group.name))
                );
            } else if !(1..=MAX_CRITERIA).contains(&criteria.len()) {
                return Err(invalid(format!("give from 1 to {MAX_CRITERIA} criteria")));
            }
            let parse = |it: &CriterionView| {
                Criterion::new(&it.key, Operator::from_word(&it.op)?, &it.value)
            };
            group.criteria =
                criteria.iter().map(parse).collect::<Result<_, _>>().map_err(invalid)?;
        }
        let labels_match = self.labels_match.as_deref().map(LabelsMatch::from_word).transpose();
        group.labels_match = labels_match.map_err(invalid)?.or(group.labels_match);
        group.spell_out_any_label();
        // NeuVector sets no mode by this route, so the mode means what it means here.
        group.spares_system_namespaces &= self.profile_mode.as_ref().is_none_or(String::is_empty);
        group.mode = match &self.profile_mode {
            Some(word) if word.eq_ignore_ascii_case("n/a") => None,
            word => mode(word.as_ref())?.or(group.mode),
        };
        if group.name == HOST_GROUP && group.mode.is_some_and(|mode| mode != Mode::Monitor) {
            return Err(Code::NotAllowed.with("the host is always in Monitor"));
        }
        group.neuvector_names = self.neuvector_names.unwrap_or(group.neuvector_names);
        group.comment = self.comment.clone().unwrap_or(group.comment);
        Ok(vec![put(&group)?])
    }
}

/// Make a group, from a name and criteria
#[utoipa::path(post, path = "/v1/group", request_body = Config<GroupConfig>, responses((status = OK)))]
pub async fn create(
    State(sensor): Shared,
    Body(Config { config }): Body<Config<GroupConfig>>,
) -> Result<(), ApiError> {
    let name = config.name.clone().unwrap_or_default();
    if Group::is_automatic(&name) {
        return Err(Code::BadName.with(format!(
            "the name {name} is reserved; POST /v1/service makes a service's group"
        )));
    } else if config.criteria.is_none() {
        return Err(invalid("a new group needs criteria".to_owned()));
    } else if config.cfg_type.as_deref().is_some_and(|given| !["", "user_created"].contains(&given))
    {
        return Err(invalid("the `cfg_type` of a new group is user_created".to_owned()));
    }
    sensor.edit(move |sensor, rulebook| config.edits(sensor.new_group(rulebook, &name)?)).await
}

/// Change a group's comment, criteria or mode
#[utoipa::path(patch, path = "/v1/group/{name}", request_body = Config<GroupConfig>, responses((status = OK)))]
pub async fn change(
    State(sensor): Shared,
    Segment(name): Segment,
    Body(Config { config }): Body<Config<GroupConfig>>,
) -> Result<(), ApiError> {
    if let Some(other) = config.name.as_ref().filter(|given| **given != name) {
        return Err(invalid(format!("the path names {name}, and the body {other}")));
    }
    sensor.edit(move |sensor, rulebook| config.edits(sensor.group_to_edit(rulebook, &name)?)).await
}

/// Delete a group, with its rules and all that was learned in it or under them
#[utoipa::path(delete, path = "/v1/group/{name}", responses((status = OK)))]
pub async fn delete(State(sensor): Shared, Segment(name): Segment) -> Result<(), ApiError> {
    let containers = sensor.containers.clone();
    let service = name.clone();
    let draft = move |sensor: &Sensor, rulebook: &Rulebook| {
        sensor.group_to_edit(rulebook, &name)?;
        if name == HOST_GROUP || name == ALL_CONTAINERS {
            return Err(Code::NotAllowed.with(format!("the group {name} is reserved")));
        } else if sensor.container_guards().iter().any(|guard| guard.plan().own_group == name) {
            return Err(
                Code::NotAllowed.with(format!("the service of {name} has running containers"))
            );
        }
        let learned = rulebook
            .learned
            .entries_where(|it, _| it.service_group == name || it.rule_group == name);
        Ok(learned.map(Edit::Forget).chain([Edit::Delete(name.clone())]).collect())
    };
    sensor.edit(draft).await.map(|()| containers.services().forget(&service))
}
