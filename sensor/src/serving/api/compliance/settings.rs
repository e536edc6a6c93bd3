//! The list of checks, and the profile.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, extract::State};
use sensor_compliance::{Entry, KUBERNETES_CIS, Profile, Report, Waiver};
use sensor_policy::Origin;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::{
    serving::{
        api::{
            Reply, Sensor, Shared,
            error::{ApiError, Code, invalid, unreadable},
            extract::{Body, Config, Segment},
            off_thread,
        },
        compliance::Setting,
    },
    sources::control::View,
};

/// There is one profile.
const NAME: &str = "default";

async fn current(sensor: Arc<Sensor>) -> Result<Profile, ApiError> {
    off_thread(move || sensor.compliance.settings.profile().map_err(unreadable)).await
}

/// The built-in checks
#[utoipa::path(get, path = "/v1/list/compliance", responses((status = OK, body = Object)))]
pub async fn checks(State(sensor): Shared) -> Reply<Value> {
    let profile = current(sensor).await?;
    off_thread(move || {
        let checks = profile
            .apply(Report::new(sensor_compliance::all_checks(), KUBERNETES_CIS), &[])
            .unwrap_or_default()
            .items;
        let mut checks = json!(checks);
        for check in checks.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
            check.retain(|field, _| field != "level" && field != "message");
        }
        Ok(Json(json!({"list": {"compliance": checks}})))
    })
    .await
}

/// The tags that reports can be filtered by
#[utoipa::path(get, path = "/v1/compliance/available_filter", responses((status = OK, body = Object)))]
pub async fn tags(State(sensor): Shared) -> Reply<Value> {
    Ok(Json(json!({"available_filter": current(sensor).await?.tags()})))
}

async fn view(sensor: Arc<Sensor>) -> Result<Value, ApiError> {
    let origin =
        if sensor.compliance.options.profile.is_some() { Origin::File } else { Origin::Api };
    let mut view = json!(current(sensor).await?);
    if let Value::Object(view) = &mut view {
        view.insert("name".to_owned(), json!(NAME));
        view.insert("cfg_type".to_owned(), json!(origin));
    }
    Ok(view)
}

fn check_name(name: &str) -> Result<(), ApiError> {
    if name != NAME {
        return Err(Code::NotFound.with(format!("the one profile is `{NAME}`")));
    }
    Ok(())
}

/// The compliance profiles, of which `default` is the only one
#[utoipa::path(get, path = "/v1/compliance/profile", responses((status = OK, body = Object)))]
pub async fn profiles(State(sensor): Shared) -> Reply<Value> {
    Ok(Json(json!({"profiles": [view(sensor).await?]})))
}

/// The compliance profile
#[utoipa::path(get, path = "/v1/compliance/profile/{name}", responses((status = OK, body = Object)))]
pub async fn profile(State(sensor): Shared, Segment(name): Segment) -> Reply<Value> {
    check_name(&name)?;
    Ok(Json(json!({"profile": view(sensor).await?})))
}

pub(super) async fn edit<T: Setting, E: std::error::Error>(
    sensor: Arc<Sensor>,
    change: impl Fn(&mut T) -> Result<(), E> + Send + Sync + 'static,
) -> Result<(), ApiError> {
    let draft = move |view: &View| -> Result<_, ApiError> {
        let mut setting = T::read(&view.stored).map_err(unreadable)?;
        change(&mut setting).map_err(|error| invalid(error.to_string()))?;
        Ok(vec![setting.edit()])
    };
    sensor.control.edit(draft).await?;
    off_thread(move || {
        sensor.compliance.notice_settings();
        Ok(())
    })
    .await
}

async fn edit_profile(
    sensor: Arc<Sensor>,
    name: &str,
    change: impl Fn(&mut Profile) + Send + Sync + 'static,
) -> Result<(), ApiError> {
    check_name(name)?;
    if sensor.compliance.options.profile.is_some() {
        return Err(Code::NotAllowed.with("the profile comes from a file; change it there"));
    }
    let checked = move |profile: &mut Profile| {
        change(profile);
        profile.check()
    };
    edit(sensor, checked).await
}

/// What is given replaces what was there.
#[derive(Clone, Deserialize, ToSchema)]
pub struct ComplianceConfig {
    disable_system: Option<bool>,
    regulations: Option<BTreeMap<String, Vec<String>>>,
    entries: Option<Vec<Entry>>,
    waivers: Option<Vec<Waiver>>,
}

/// Change the compliance profile
#[utoipa::path(patch, path = "/v1/compliance/profile/{name}", request_body = Config<ComplianceConfig>, responses((status = OK)))]
pub async fn change_profile(
    State(sensor): Shared,
    Segment(name): Segment,
    Body(Config { config }): Body<Config<ComplianceConfig>>,
) -> Result<(), ApiError> {
    edit_profile(sensor, &name, move |profile| {
        let old = std::mem::take(profile);
        let config = config.clone();
        *profile = Profile {
            disable_system: config.disable_system.unwrap_or(old.disable_system),
            regulations: config.regulations.unwrap_or(old.regulations),
            entries: config.entries.unwrap_or(old.entries),
            waivers: config.waivers.unwrap_or(old.waivers),
        };
    })
    .await
}

/// Set one check's tags
#[utoipa::path(patch, path = "/v1/compliance/profile/{name}/entry/{check}", request_body = Config<Entry>, responses((status = OK)))]
pub async fn put_entry(
    State(sensor): Shared,
    Segment((name, check)): Segment<(String, String)>,
    Body(Config { config }): Body<Config<Entry>>,
) -> Result<(), ApiError> {
    if config.test_number != check {
        return Err(Code::BadRequest
            .with(format!("the path names {check}, and the body {}", config.test_number)));
    }
    edit_profile(sensor, &name, move |profile| {
        profile.entries.retain(|entry| entry.test_number != check);
        profile.entries.push(config.clone());
    })
    .await
}

/// Give one check its own tags again
#[utoipa::path(delete, path = "/v1/compliance/profile/{name}/entry/{check}", responses((status = OK)))]
pub async fn delete_entry(
    State(sensor): Shared,
    Segment((name, check)): Segment<(String, String)>,
) -> Result<(), ApiError> {
    edit_profile(sensor, &name, move |profile| {
        profile.entries.retain(|entry| entry.test_number != check)
    })
    .await
}
